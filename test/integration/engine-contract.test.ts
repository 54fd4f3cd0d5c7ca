/** Tests what every engine must do. They run on Docker, and on Kubernetes if WARROOM_TEST_KUBECONFIG is set. */
import { describe, expect, test } from 'vitest';
import { createEngineHarness, collectRunResult, RoomdSession } from '../support/engines/engine-harness.js';
import { ENGINES, randomId } from '../support/engines/engines.js';
import { MIB } from '../support/fixtures.js';
import { OOM_KILL_ROOMD, untilFile } from '../support/policy/shell-policy.js';

describe.each(Object.keys(ENGINES))('%s', (name) => {
  const openHarness = (context) => createEngineHarness(context, ENGINES[name]);

  test('a container is listed with its metadata, only for its own instance, until it is removed', async (context) => {
    const [{ engine, start }, other] = [await openHarness(context), await openHarness(context)];
    await engine.ping(60_000);
    const { metadata, session } = await start();
    expect(await engine.listContainers()).toEqual([{ ...metadata, state: 'running' }]);
    expect([
      await engine.listContainers(metadata.workspace),
      await engine.listContainers(randomId()),
    ]).toMatchObject([[metadata], []]);
    expect(await engine.getExitReason(metadata.id)).toBeUndefined();
    expect([await other.engine.listContainers(), await other.engine.listWorkspaces()]).toEqual([[], []]);

    for (let attempt = 0; attempt < 2; attempt++) await engine.removeContainer(metadata.id);
    await session.closed;
    expect([await engine.listContainers(), await engine.getExitReason(metadata.id)]).toEqual([
      [],
      { cause: 'removed' },
    ]);
  });

  test('a workspace is shared by its containers, and outlives them until it is removed', async (context) => {
    const { engine, start } = await openHarness(context);
    const writer = await start();
    const { workspace } = writer.metadata;
    const reader = await start({ workspace: 'read-only' }, workspace);
    expect(await writer.session.sh('ls -A; stat -c %u .; echo kept > file')).toMatchObject({
      exitCode: 0,
      stdout: '1000\n',
    });
    expect(await reader.session.sh('cat file; rm file')).toMatchObject({
      stdout: 'kept\n',
      stderr: expect.stringContaining('Read-only'),
    });
    await Promise.all([writer, reader].map(({ metadata }) => engine.removeContainer(metadata.id)));

    const later = await start({}, workspace);
    expect((await later.session.sh('cat file')).stdout).toBe('kept\n');
    expect(await engine.listWorkspaces()).toEqual([workspace]);
    await engine.removeContainer(later.metadata.id);
    for (let attempt = 0; attempt < 2; attempt++) await engine.removeWorkspace(workspace);
    expect(await engine.listWorkspaces()).toEqual([]);
  });

  test('a workspace can be created without a container, and exists until it is removed', async (context) => {
    const { engine } = await openHarness(context);
    const id = randomId();
    expect(await engine.hasWorkspace(id)).toBe(false);
    for (let attempt = 0; attempt < 2; attempt++)
      await engine.createWorkspace(id, { name: 'a', disk: 16 * MIB });
    expect([await engine.hasWorkspace(id), await engine.listWorkspaces()]).toEqual([true, [id]]);
    await engine.removeWorkspace(id);
    await expect.poll(() => engine.hasWorkspace(id)).toBe(false);
  });

  test('a space is listed with the workspaces that mount it, and can be removed once none does', async (context) => {
    const { engine, start } = await openHarness(context);
    const id = randomId();
    const { metadata } = await start({ spaces: [{ kind: 'user', id }] });
    expect(await engine.listSpaces()).toEqual([{ id, mountingWorkspaces: [metadata.workspace] }]);
    await expect(engine.removeSpace(id)).rejects.toMatchObject({ code: 'space_in_use' });
    await engine.removeContainer(metadata.id);
    expect(await engine.listSpaces()).toEqual([{ id, mountingWorkspaces: [] }]);
    for (let attempt = 0; attempt < 2; attempt++) await engine.removeSpace(id);
    expect([await engine.listSpaces(), await engine.listWorkspaces()]).toEqual([[], [metadata.workspace]]);
  });

  test('a container is unprivileged, has a read-only root, and has no access to the host’s secrets', async (context) => {
    const { session } = await (await openHarness(context)).start();
    const readStdout = async (script) => (await session.sh(script)).stdout;
    expect(await readStdout('id -u; id -un; hostname; grep -cw localhost /etc/hosts')).toMatch(
      /^1000\nwarroom\nroom\n[1-9]/,
    );
    expect(await readStdout('cat /proc/self/status')).toMatch(
      /CapEff:\t0{16}\nCapBnd:\t0{16}[^]*NoNewPrivs:\t1\nSeccomp:\t2/,
    );
    const writable =
      'for d in / /etc /.warroom /workspace $HOME /tmp; do touch $d/x 2>/dev/null && echo $d; done';
    expect(await readStdout(writable)).toBe('/workspace\n/home/warroom\n/tmp\n');
    expect(
      await readStdout(
        'ls /var/run/secrets /run/secrets; env | grep -e KUBERNETES -e WARROOM_R -e WARROOM_I',
      ),
    ).toBe('');
    expect(
      Number(await readStdout('head -c 9000000 /dev/zero > /tmp/big; wc -c < /tmp/big')),
    ).toBeLessThanOrEqual(4 * MIB);
    // This loop ends only if the orphaned process is reaped.
    expect(
      await readStdout(
        '(true & echo $! > /dev/shm/pid); while [ -e /proc/$(cat /dev/shm/pid) ]; do sleep 0.1; done; echo gone',
      ),
    ).toBe('gone\n');
  });

  test('a command cannot signal roomd, read its memory or descriptors, or lower its priority', async (context) => {
    const { session } = await (await openHarness(context)).start();
    const attempts = [
      ...['mem', 'environ', 'fd/0', 'fd/1', 'fd/2', 'task/1/fd/1'].map((file) => `: < /proc/1/${file}`),
      ...['mem', 'fd/1', 'oom_score_adj'].map((file) => `: >> /proc/1/${file}`),
      ...['-p 1', '-g 1', '-u warroom', '-p $(ls /proc/1/task | sort -n | tail -1)'].map(
        (target) => `renice -n 5 ${target}`,
      ),
      'taskset -p 1 1',
      'ionice -c 3 -p 1',
    ];
    const { stdout, stderr } = await session.sh(
      `echo $PPID; for s in $(seq 64); do kill -$s 1; done; ${attempts.map((attempt) => `(${attempt})`).join('; ')}`,
    );
    expect(stdout).toMatch(/^1\n/);
    expect(stderr.trim().split('\n')).toEqual(
      attempts.map(() => expect.stringMatching(/Permission denied|not permitted/)),
    );
    // SIGUSR1 would open Node's inspector on port 9229, which is 240D in hexadecimal.
    expect((await session.sh('grep State /proc/1/status; cat /proc/net/tcp*')).stdout).toMatch(
      /^State:\t[RS](?![^]*:240D )/,
    );
    const onItself = 'renice -n 5 -p $$ && ionice -c 3 -p $$ && taskset -p $$ && ulimit -n 100';
    expect(await session.sh(onItself)).toMatchObject({ exitCode: 0, stderr: '' });
  });

  test('the memory, pids and disk limits are enforced, and the container survives exceeding pids or disk', async (context) => {
    const { engine, start } = await openHarness(context);
    const { metadata, session } = await start();
    const forked = await session.sh('for i in $(seq 200); do sleep 30 & done; sleep 5; echo all');
    expect(forked.stdout).toBe('');
    expect(forked.stoppedFor ?? forked.stderr).toMatch(/pids|fork/);
    await session.sh('exec killall sleep');
    await expect.poll(() => session.sh('ls; echo on')).toMatchObject({ stdout: 'on\n' });

    const fill = 'for i in $(seq 40); do head -c 1000000 /dev/zero > $i || exit; done; sleep 60';
    const filled = await session.sh(fill);
    expect(filled.stoppedFor ?? filled.stderr).toMatch(/disk|No space/);
    expect((await session.sh('rm *')).exitCode).toBe(0);

    // If the kernel kills the whole cgroup, roomd cannot reply, and the engine reports the cause instead.
    const hog = await session.sh('tail /dev/zero').catch(() => undefined);
    if (hog) expect(hog.memoryKill).toBe(true);
    else await expect.poll(() => engine.getExitReason(metadata.id)).toEqual({ cause: 'memory' });
  });

  test('a container that is OOM-killed has the exit reason "memory"', async (context) => {
    const { engine, start } = await openHarness(context);
    const { metadata, session } = await start({ memory: 64 * MIB, tmp: 512 * MIB, disk: 512 * MIB });
    session.send(OOM_KILL_ROOMD);
    await expect.poll(() => engine.getExitReason(metadata.id)).toEqual({ cause: 'memory' });
    expect(await engine.listContainers()).toMatchObject([{ state: 'ended' }]);
  });

  test('killing roomd closes its stream, and the exit reason has its exit code', async (context) => {
    const { engine, instance, start } = await openHarness(context);
    if (!ENGINES[name].kill) context.skip('this engine has no way to send a container a signal');
    const { metadata, session } = await start();
    await ENGINES[name].kill(instance, metadata.id);
    await session.closed;
    await expect.poll(() => engine.getExitReason(metadata.id)).toEqual({ cause: 'exit', exitCode: 137 });
  });

  test('another gateway can attach to a container and follow an operation until it ends', async (context) => {
    const { reopen, start } = await openHarness(context);
    const { metadata, session } = await start();
    await session.send(`echo before; ${untilFile('go')}; echo after; exit 7`, 'op_1').next();
    session.close(new Error('the gateway has died'));

    const next = new RoomdSession((await (await reopen()).attach(metadata.id)).stream, true);
    const followed = collectRunResult(next.open('follow', { id: 'op_1', from: { stdout: 0, stderr: 0 } }));
    await next.sh('touch go');
    expect(await followed).toMatchObject({ stdout: 'before\nafter\n', exitCode: 7 });
  });

  test('the error for an unusable image names the image', async (context) => {
    const { start } = await openHarness(context);
    const image = 'localhost/No-Capitals';
    await expect(start({ image })).rejects.toMatchObject({ message: expect.stringContaining(image) });
  });
});
