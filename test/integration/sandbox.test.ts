import { describe, expect, test } from 'vitest';
import { BUSYBOX } from '../support/engines/docker.js';
import { MIB, useSharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy } from '../support/policy/shell-policy.js';

const small = { warm: 0, memory: '64Mi', pids: 32, cpus: 0.25, tmp: '4Mi' };
const gateway = useSharedGateway({
  policy: shellPolicy({
    sandboxes: { debian: { warm: 0 }, small, other: { image: BUSYBOX, warm: 0, pids: 99 } },
    tools: {
      show_env: {
        description: 'x',
        run: 'env',
        env: { NAMED: '{var:FOR_ROOMS}', FALLBACK: '{env:UNSET:-none}' },
      },
      elsewhere: { ...SHELL, sandbox: 'other' },
      python: {
        description: 'x',
        run: 'python3 -c {{code}}',
        params: { code: { required: true } },
        wait: '10m',
      },
    },
    roles: {
      busybox: { tools: ['*'] },
      debian: { tools: ['*'], sandbox: 'debian' },
      small: { tools: ['*', 'room_info'], sandbox: 'small' },
    },
  }),
  env: { GATEWAY_SECRET: 'never-in-a-room', FOR_ROOMS: 'named {{x}}' },
});

describe.each(['busybox', 'debian'])('inside a %s container', (role) => {
  const readStdout = async (script) => (await gateway.room({ role, name: role })).out(script);

  test('the user is not root, has no capabilities, cannot gain privileges, and runs under seccomp', async () => {
    expect(await readStdout('id -u; id -un')).toBe('1000\nwarroom\n');
    const status = await readStdout('cat /proc/self/status');
    for (const set of ['Inh', 'Prm', 'Eff', 'Bnd', 'Amb'])
      expect(status).toContain(`Cap${set}:\t0000000000000000`);
    expect(status).toContain('NoNewPrivs:\t1');
    expect(status).toContain('Seccomp:\t2');
  });

  test('the root is read-only, and the workspace, HOME and /tmp are writable and executable', async () => {
    const mounts = await readStdout('cat /proc/mounts');
    for (const path of ['/', '/etc', '/.warroom'])
      expect(mounts).toMatch(new RegExp(`^\\S+ ${path} \\S+ ro,`, 'm'));
    const script =
      'for d in . "$HOME" /tmp; do printf "#!/bin/sh\\necho ok" > $d/x && chmod +x $d/x && $d/x; done; pwd';
    expect(await readStdout(script)).toBe('ok\nok\nok\n/workspace\n');
  });

  test('mounts that are shared with other rooms are not writable', async () => {
    const script =
      'for d in /.warroom /.warroom-handover /etc; do touch $d/x 2>/dev/null || echo no; done; rmdir /.warroom-handover/workspace 2>/dev/null || echo no';
    expect(await readStdout(script)).toBe('no\n'.repeat(4));
  });

  test('loopback is the only network interface, and there are no routes', async () => {
    expect(await readStdout('tail -n +2 /proc/net/route')).toBe('');
    expect(
      await readStdout(
        'for each in /sys/class/net/*/; do [ "$(cat $each/operstate)" = down ] || basename $each; done',
      ),
    ).toBe('lo\n');
  });

  test('/dev/stdout and /dev/stderr can be opened, and stdin is empty', async () => {
    const result = await (
      await gateway.room({ role, name: role })
    ).sh('echo a > /dev/stdout; echo b > /dev/stderr; cat; cat /dev/stdin');
    expect(result).toMatchObject({ status: 'succeeded', stdout: 'a\n', stderr: 'b\n' });
  });
});

test('localhost resolves, and reaches a server inside the room', async () => {
  const code =
    'import socket\ns = socket.create_server(("localhost", 0))\nprint(socket.create_connection(("localhost", s.getsockname()[1])).getpeername()[0])';
  expect(
    (await (await gateway.room({ role: 'debian', name: 'debian' })).call('python', { code })).stdout,
  ).toBe('127.0.0.1\n');
});

test('the base image has its tools', async () => {
  const room = await gateway.room({ role: 'debian', name: 'debian' });
  expect(
    await room.out('for t in bash sort git rg jq curl python3; do $t --version > /dev/null && echo $t; done'),
  ).toBe('bash\nsort\ngit\nrg\njq\ncurl\npython3\n');
});

test('a command gets only those of the gateway’s environment variables that the policy names', async () => {
  const room = await gateway.room({ name: 'busybox' });
  const variables = (await room.call('show_env')).stdout.trim().split('\n');
  expect(variables.map((line) => line.split('=')[0]).sort()).toEqual([
    'FALLBACK',
    'HOME',
    'LC_CTYPE',
    'NAMED',
    'PATH',
    'TERM',
    'USER',
    'WARROOM_OPERATION',
  ]);
  expect(variables).toEqual(expect.arrayContaining(['NAMED=named {{x}}', 'FALLBACK=none']));
  expect((await room.sh('cat /proc/*/environ')).stdout).not.toMatch(/never-in-a-room|named/);
});

test('a read-only role cannot write, whichever sandbox its tool names', async () => {
  await (await gateway.room({ name: 'busybox' })).write('kept', 'text');
  const reader = await gateway.room({ name: 'busybox', role: 'reader' });
  for (const tool of ['sh', 'elsewhere']) {
    expect(await reader.call(tool, { script: 'cat kept; rm kept' })).toMatchObject({
      stdout: 'text',
      stderr: expect.stringContaining('Read-only'),
    });
  }
  expect(await reader.call('workspace_write', { path: 'kept', content: '' })).toMatchObject({
    code: 'read_only',
  });
  expect(await reader.call('room_close', { deleteWorkspace: true })).toMatchObject({ code: 'read_only' });
});

test.each(['busybox', 'debian'])('a room that a read-only role created is writable from %s', async (role) => {
  const reader = await gateway.room({ role: 'reader' });
  expect(await reader.out('ls')).toBe('');
  await (await gateway.room({ name: reader.name, role })).write('later', 'text');
  expect(await reader.read('later')).toBe('text');
});

describe('a sandbox limit on', () => {
  const openSmallRoom = () => gateway.room({ role: 'small', name: 'small' });
  const MEMORY_HOG = 'x = bytearray(b"x") * (200 << 20)';

  test('memory kills the command and reports the limit, and the container survives', async () => {
    const room = await openSmallRoom();
    await room.out('touch /tmp/same');
    expect(await room.call('python', { code: MEMORY_HOG })).toMatchObject({
      status: 'out_of_memory',
      exitCode: null,
      signal: 'SIGKILL',
      message: expect.stringContaining('64 MiB'),
    });
    expect(await room.sh(`python3 -c '${MEMORY_HOG}'; exit $?`)).toMatchObject({
      status: 'out_of_memory',
      exitCode: 137,
    });
    expect(await room.sh('ls /tmp; kill -9 $$')).toMatchObject({
      status: 'failed',
      signal: 'SIGKILL',
      stdout: 'same\n',
    });
    expect(await gateway.metric('warroom_oom_kills_total', { tenant: 'acme' })).toBe(2);
  });

  test('memory allows no swap', async () => {
    const script =
      'cd /sys/fs/cgroup; cat memory.swap.max 2>/dev/null || cat memory/memory.memsw.limit_in_bytes';
    expect([0, 64 * MIB]).toContain(Number(await (await openSmallRoom()).out(script)));
  });

  test('pids makes forking fail before the limit is exceeded', async () => {
    const code =
      'import os, signal\npids = []\ntry:\n  while len(pids) < 99: pids.append(os.fork() or signal.pause())\nexcept BlockingIOError: print(len(pids))\nfor pid in pids: os.kill(pid, 9); os.wait()';
    const forked = Number((await (await openSmallRoom()).call('python', { code })).stdout);
    expect(forked).toBeGreaterThan(16);
    expect(forked).toBeLessThan(32);
  });

  test('cpus throttles a busy loop', async () => {
    const code =
      'import time\nwall, cpu = time.monotonic(), time.process_time()\nwhile time.process_time() - cpu < 0.6: pass\nprint((time.process_time() - cpu) / (time.monotonic() - wall))';
    // A busy machine can only lower this.
    const share = Number((await (await openSmallRoom()).call('python', { code })).stdout);
    expect(share).toBeGreaterThan(0);
    expect(share).toBeLessThan(0.35);
  });

  test.each(['/tmp', '$HOME', '/dev/shm'])('tmp applies to %s', async (directory) => {
    const result = await (
      await openSmallRoom()
    ).sh(`head -c 9000000 /dev/zero > ${directory}/big; wc -c < ${directory}/big; rm ${directory}/big`);
    expect(result.stderr).toContain('No space left');
    expect(Number(result.stdout)).toBeLessThanOrEqual(4 * MIB);
  });
});
