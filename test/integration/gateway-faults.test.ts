import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import Database from 'libsql';
import { expect, test } from 'vitest';
import { startTestGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy, untilFile } from '../support/policy/shell-policy.js';

/** Runs a command in a container directly through Docker, without the gateway. */
async function exec(container, ...command) {
  const running = await container.exec({ Cmd: command, WorkingDir: '/workspace' });
  await running.start({ Detach: true });
  await expect.poll(async () => (await running.inspect()).ExitCode).toBe(0);
}

const buildSeqOutput = (count) => `${Array.from({ length: count }, (_, index) => index + 1).join('\n')}\n`;

test('operations survive a gateway SIGKILL, run once, and report their real exit code and output', async () => {
  const tools = { start: { ...SHELL, wait: 0, alerts: [{ pattern: '^(7|199999)$' }] } };
  const gateway = await startTestGateway({ policy: shellPolicy({ tools }) });
  const before = await gateway.room();
  const endsDuringOutage = await before.start(
    `echo ran >> runs; seq 100000; ${untilFile('away')}; seq 100001 200000; touch ended; exit 42`,
  );
  const endsAfterRestart = await before.start(`echo before; ${untilFile('back')}; echo after`);
  const endless = await before.start('sleep 999');
  await before.untilOutput(endsDuringOutage, '100000');
  const container = await before.container();

  await gateway.stop('SIGKILL');
  await exec(container, 'sh', '-c', `touch away; ${untilFile('ended')}`);
  await gateway.start();
  const room = await gateway.room({ name: before.name });

  expect(await room.wait(endsDuringOutage)).toMatchObject({
    status: 'failed',
    exitCode: 42,
    alerts: [{ line: '7' }, { line: '199999' }],
  });
  expect((await room.output(endsDuringOutage)).bytes.toString() === buildSeqOutput(200_000)).toBe(true);
  await room.write('back');
  expect(await room.wait(endsAfterRestart)).toMatchObject({ status: 'succeeded', stdout: 'before\nafter\n' });
  await room.call('operation_cancel', { operationId: endless });
  expect((await room.wait(endless)).status).toBe('cancelled');
  expect(await room.read('runs')).toBe('ran\n');
  await expect.poll(() => gateway.audit('--tool', 'start')).toHaveLength(3);
});

test('while the gateway is down, a timeout still fires, and a command with huge output finishes and keeps its tail', async () => {
  const gateway = await startTestGateway({
    policy: shellPolicy({ tools: { brief: { ...SHELL, wait: 0, timeout: '10s' } } }),
  });
  const before = await gateway.room();
  const flood = await before.start(
    `${untilFile('away')}; head -c 25000000 /dev/zero; echo last; touch ended`,
  );
  const timed = await before.start('echo $$ > pid; echo noted; exec sleep 999', 'brief');
  await before.untilOutput(timed, 'noted');
  const container = await before.container();

  await gateway.stop('SIGKILL');
  await exec(
    container,
    'sh',
    '-c',
    `touch away; ${untilFile('ended')}; while [ -e /proc/$(cat pid) ]; do sleep 0.1; done`,
  );
  await gateway.start();
  const room = await gateway.room({ name: before.name });
  expect((await room.wait(timed)).status).toBe('timed_out');
  expect(await room.wait(flood)).toMatchObject({
    status: 'succeeded',
    stdoutBytes: 25_000_005,
    stdout: expect.stringMatching(/last\n$/),
  });
  const { bytes, skipped } = await room.output(flood, { encoding: 'base64' });
  expect(skipped).toBeGreaterThan(0);
  expect(bytes.length + skipped).toBe(25_000_005);
});

test.each(['legacy', 'modern'])(
  'on SIGTERM, a short call of a %s client finishes, a longer one returns "running", and the container keeps running',
  async (era) => {
    const gateway = await startTestGateway({ policy: shellPolicy(), flags: ['--drain', '12s'] });
    const before = await gateway.room({ era });
    const calls = ['soon', 'later'].map((name) =>
      before.sh(`touch ${name}-began; ${untilFile(name)}; echo ${name}`),
    );
    await expect.poll(() => before.out('ls')).toBe('later-began\nsoon-began\n');
    const container = await before.container();

    const stopped = gateway.stop('SIGTERM');
    await expect.poll(() => gateway.logs).toContain('stopping');
    await exec(container, 'touch', 'soon');
    const [soon, later] = await Promise.all(calls);
    expect([soon.stdout, later.status, await stopped]).toEqual(['soon\n', 'running', 0]);

    await gateway.start();
    const room = await gateway.room({ name: before.name });
    await room.write('later');
    expect(await room.wait(later.operationId)).toMatchObject({ status: 'succeeded', stdout: 'later\n' });
    expect((await room.container()).id).toBe(container.id);
  },
);

test('after a gateway SIGKILL, each container is adopted or removed, and no workspace is lost or leaked', async () => {
  const gateway = await startTestGateway({ policy: shellPolicy({ sandbox: { warm: 1 } }) });
  const names = ['adopted', 'killed', 'stopped'];
  const before = await Promise.all(names.map((name) => gateway.room({ name })));
  for (const room of before) await room.out(`echo ${room.name} > name; touch /tmp/same`);
  const lostOperation = await before[1].start('sleep 999');
  const killedContainer = await before[1].container();
  await before[2].call('room_close');
  await expect.poll(() => gateway.metric('warroom_pool_containers')).toBe(1);

  await gateway.stop('SIGKILL');
  await killedContainer.kill();
  gateway.policy.sandboxes.default.warm = 0;
  await gateway.start();
  await expect.poll(() => gateway.containers()).toHaveLength(1);
  await expect.poll(() => gateway.volumes()).toHaveLength(3);

  const rooms = await Promise.all(names.map((name) => gateway.room({ name })));
  expect((await rooms[1].wait(lostOperation)).status).toBe('lost');
  expect(await Promise.all(rooms.map((room) => room.out('cat name; ls /tmp')))).toEqual([
    'adopted\nsame\n',
    'killed\n',
    'stopped\n',
  ]);
});

test('after its sandbox changes, a room gets a new container, and the old one is removed when its operation ends', async () => {
  const gateway = await startTestGateway({ policy: shellPolicy() });
  const id = await (await gateway.room({ name: 'a' })).start(`${untilFile('go')}; echo old`);
  await gateway.stop();
  gateway.policy.sandboxes.default.memory = '100Mi';
  await gateway.start();
  const room = await gateway.room({ name: 'a' });
  await room.write('go');
  expect((await room.wait(id)).stdout).toBe('old\n');
  await expect
    .poll(async () => (await gateway.containers()).map(({ Labels }) => Labels['warroom.memory']))
    .toEqual([String(100 * 2 ** 20)]);
});

test('a workspace that is missing from a restored backup of the store is kept, but not assigned to any room', async () => {
  const gateway = await startTestGateway({ policy: shellPolicy({ sandbox: { warm: 1 } }) });
  await expect.poll(() => gateway.metric('warroom_pool_containers')).toBe(1);
  const backup = join(gateway.directory, 'backup');
  cpSync(gateway.data, backup, { recursive: true });
  const [orphanedVolume] = await gateway.volumes();
  await (await gateway.room({ name: 'a' })).write('work');
  await gateway.stop();

  rmSync(gateway.data, { recursive: true });
  cpSync(backup, gateway.data, { recursive: true });
  gateway.flags = ['--reconcile-interval', '300ms'];
  await gateway.start();
  await expect.poll(() => gateway.logs).toContain('kept for the retain period');
  expect(await (await gateway.room({ name: 'a' })).out('ls')).toBe('');
  expect(await gateway.volumes()).toContain(orphanedVolume);
});

test('while the store is locked, new commands are refused, and audit records are written once it is unlocked', async () => {
  const gateway = await startTestGateway({ policy: shellPolicy() });
  const room = await gateway.room();
  const id = await room.start(untilFile('go'));
  const lockHolder = new Database(join(gateway.data, 'warroom.db'));
  lockHolder.exec('pragma busy_timeout = 60000; begin immediate');

  expect(await room.sh('touch ran')).toMatchObject({ status: 'refused', code: 'store_unavailable' });
  expect(await (await fetch(`${gateway.url}/readyz`)).json()).toMatchObject({ checks: { store: false } });
  await room.write('go');
  expect((await room.wait(id)).status).toBe('succeeded');

  lockHolder.exec('rollback');
  lockHolder.close();
  expect(await room.out('ls')).toBe('go\n');
  await expect
    .poll(() => gateway.audit())
    .toEqual(
      expect.arrayContaining([
        expect.objectContaining({ code: 'store_unavailable' }),
        expect.objectContaining({ operationId: id, status: 'succeeded' }),
      ]),
    );
});
