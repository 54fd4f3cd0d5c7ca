/** How roomd starts commands, and what they cannot do to it. The engines' contract tests hold more of the latter. */
import { expect, test } from 'vitest';
import { sharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy } from '../support/policies.js';

const tool = (entry) => ({ description: 'A tool.', wait: '10m', ...entry });
const gateway = sharedGateway({
  policy: shellPolicy({
    // The base image, which has Python.
    sandbox: { image: undefined },
    tools: {
      python: tool({ run: 'python3 -', params: { code: { stdin: true } } }),
      brief: { ...SHELL, timeout: '3s' },
      program: tool({ run: 'program one', env: { PATH: 'first:/workspace/second:/bin' } }),
    },
  }),
});
const sharedRoom = () => gateway.room({ name: 'shared' });

async function errorsOf(calls) {
  const code = `
import ctypes, errno, fcntl, os, resource, struct
libc = ctypes.CDLL(None, use_errno=True)
def check(result):
    if result < 0: raise OSError(ctypes.get_errno(), '')
for call in [${calls.map((each) => `lambda: ${each}`).join(', ')}]:
    try: call(); print('allowed')
    except OSError as error: print(errno.errorcode[error.errno])`;
  return (await (await sharedRoom()).call('python', { code })).stdout.trim().split('\n');
}

test('a command cannot trace roomd, change its limits or scheduling, or leave its XFS project', async () => {
  const calls = [
    'check(libc.ptrace(16, 1, 0, 0))',
    'check(libc.syscall(438, os.pidfd_open(1), 1, 0))',
    'resource.prlimit(1, resource.RLIMIT_NOFILE, (0, 0))',
    'os.sched_setscheduler(1, os.SCHED_IDLE, os.sched_param(0))',
    'os.sched_setparam(1, os.sched_param(0))',
    'fcntl.ioctl(os.open(".", 0), 0x401c5820, bytes(28))',
    'fcntl.ioctl(os.open(".", 0), 0x40086602, bytes(8))',
  ];
  expect(await errorsOf(calls)).toEqual(calls.map(() => 'EPERM'));
});

test('a command can still change the limits and scheduling of its own processes', async () => {
  const calls = [
    'resource.prlimit(os.getpid(), resource.RLIMIT_NOFILE, (99, 99))',
    'os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))',
    'os.sched_setaffinity(os.getpid(), os.sched_getaffinity(0))',
    'os.nice(1)',
  ];
  expect(await errorsOf(calls)).toEqual(calls.map(() => 'allowed'));
});

test('roomd handles no signal, and a command starts with none ignored or blocked', async () => {
  const room = await sharedRoom();
  expect(await room.out('grep SigCgt /proc/1/status; grep -e SigBlk -e SigIgn /proc/self/status')).toMatch(
    /^(Sig\w+:\t0{16}\n){3}$/,
  );
});

test('a command has only its three standard descriptors, and is the first to go when memory runs out', async () => {
  expect(await (await sharedRoom()).out('ls /proc/$$/fd; cat /proc/$$/oom_score_adj')).toBe(
    '0\n1\n2\n1000\n',
  );
});

test.each([
  ['TERM', 'SIGTERM'],
  ['ABRT', 'SIGABRT'],
  ['40', 'SIG40'],
])('a command that the signal %s ends has failed with %s', async (sent, signal) => {
  expect(await (await sharedRoom()).sh(`kill -${sent} $$`)).toMatchObject({
    status: 'failed',
    exitCode: null,
    signal,
  });
});

test('a program is found on the tool’s own PATH, past one that cannot be executed, and needs no "#!" line', async () => {
  const room = await gateway.room();
  await room.out('mkdir first second; echo "echo first" > first/program');
  expect((await room.call('program')).message).toContain('cannot be executed');
  await room.out("echo 'echo second $1' > second/program; chmod +x second/program");
  expect((await room.call('program')).stdout).toBe('second one\n');
  await room.out('chmod +x first/program');
  expect((await room.call('program')).stdout).toBe('first\n');
});

test('a command that stops every new process holds up no later command', async () => {
  const room = await gateway.room();
  await room.out('touch /tmp/same-container');
  let isOver = false;
  const stopper = room
    .call('brief', { script: 'while :; do kill -STOP -1; done' })
    .finally(() => (isOver = true));
  while (!isOver) await room.call('start', { script: 'true' });
  expect((await stopper).status).toBe('timed_out');
  expect(await room.out('ls /tmp')).toBe('same-container\n');
});

test('commands that end amid many orphans each get their own exit code, and no zombie is left', async () => {
  const room = await gateway.room();
  const codes = Array.from({ length: 24 }, (_, index) => index + 1);
  const results = await Promise.all(codes.map((code) => room.sh(`(true &); (false &); exit ${code}`)));
  expect(results.map(({ exitCode }) => exitCode)).toEqual(codes);
  await expect.poll(() => room.out('cat /proc/[0-9]*/status | grep -c "^State:.Z" || true')).toBe('0\n');
});
