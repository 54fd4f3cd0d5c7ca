import { describe, test } from 'vitest';
import { BUSYBOX, startPrivilegedSidecar } from '../support/engines/docker.js';
import { useSharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy, OOM_KILL_ROOMD, untilFile } from '../support/policy/shell-policy.js';

const gateway = useSharedGateway({
  policy: shellPolicy({
    sandboxes: { small: { image: BUSYBOX, warm: 0, pids: 48, cpus: 0.3, memory: '64Mi', tmp: '1Gi' } },
    tools: { brief: { ...SHELL, timeout: '3s' } },
    roles: { small: { tools: ['*', 'room_info'], sandbox: 'small' } },
  }),
});

// A command inside the room cannot cause these faults, so they are injected from outside.
const sendSignal = (name) => (container) => container.kill({ signal: name });
const runPrivileged = (script) => (container) => startPrivilegedSidecar(container, script);

describe.concurrent(
  'a failed container is replaced, files are kept, and a running operation is lost without being rerun, when',
  () => {
    test.for([
      ['roomd is killed', sendSignal('KILL'), 'exit code 137'],
      ['roomd is stopped', sendSignal('STOP'), 'did not answer for'],
      ['roomd sends garbage', runPrivileged('echo garbage > /proc/1/fd/1'), 'not a frame'],
      [
        'roomd replies to a request that was never sent',
        runPrivileged(String.raw`printf '\245\1\7\377\377\377\377\0\0\0\0\132' > /proc/1/fd/1`),
        'answers no request',
      ],
      ['roomd floods its standard error', runPrivileged('cat /dev/zero > /proc/1/fd/2'), 'flood'],
      [
        'the container is removed manually',
        (container) => container.remove({ force: true }),
        'was removed|exit code 137',
      ],
    ])('%s', async ([, fault, cause], { expect }) => {
      const [room, other] = [await gateway.room(), await gateway.room({ name: 'bystander' })];
      await room.write('file', 'kept');
      const id = await room.start(`echo ran >> runs; echo noted; sleep 999`);
      await room.untilOutput(id, 'noted');
      const bystander = await other.start(untilFile(room.name));
      const container = await room.container();

      await fault(container);
      expect(await room.wait(id)).toMatchObject({
        status: 'lost',
        exitCode: null,
        stdout: 'noted\n',
        message: expect.stringMatching(cause),
      });
      expect(await room.out('cat file runs')).toBe('keptran\n');
      await expect.poll(() => container.inspect().catch(({ statusCode }) => statusCode)).toBe(404);
      await other.write(room.name);
      expect((await other.wait(bystander)).status).toBe('succeeded');
    });

    test('roomd is stopped while the room is idle', async ({ expect }) => {
      const room = await gateway.room();
      await room.write('go');
      const container = await room.container();
      await sendSignal('STOP')(container);
      await expect.poll(() => container.inspect().catch(({ statusCode }) => statusCode)).toBe(404);
      expect(await room.out('ls')).toBe('go\n');
    });
  },
);

describe('a fork bomb', () => {
  const BOMB = 'while :; do (while :; do sleep 999 & done) 2>/dev/null & wait; done';

  test('ends at its timeout or by itself, and the next call works', async ({ expect }) => {
    const room = await gateway.room({ role: 'small' });
    expect(['timed_out', 'failed']).toContain((await room.call('brief', { script: BOMB })).status);
    expect(await room.out('echo fine')).toBe('fine\n');
  });

  test('in the background is killed to let the next call run, while a running operation is spared', async ({
    expect,
  }) => {
    const room = await gateway.room({ role: 'small' });
    await room.out('touch /tmp/same');
    const id = await room.start('exec sleep 998');
    // The subshell exits when it cannot fork, and one more sleep then takes the pid that it freed.
    await room.sh(`(while :; do sleep 999 & done) 2>/dev/null; sleep 999 & exec true`);
    const holder = await room.start('exec sleep 997');
    expect(await room.out('ls /tmp')).toBe('same\n');
    expect(await room.out('ps -o args | grep "^sleep" | sort')).toBe('sleep 997\nsleep 998\n');
    expect((await room.call('operation_status', { operationId: [id, holder] })).operations).toMatchObject([
      { status: 'running' },
      { status: 'running' },
    ]);
  });
});

test('when the kernel OOM-kills roomd, the call reports out_of_memory, and the room recovers', async ({
  expect,
}) => {
  const room = await gateway.room({ role: 'small' });
  const hog = 'dd if=/dev/zero of=/dev/null bs=200M count=1';
  expect((await room.sh(`touch /tmp/old; ${hog}`)).status).toBe('out_of_memory');
  expect(await room.sh(OOM_KILL_ROOMD)).toMatchObject({
    status: 'out_of_memory',
    message: expect.stringMatching(/container passed .*64 MiB/),
  });
  expect(await room.out('ls /tmp')).toBe('');
});
