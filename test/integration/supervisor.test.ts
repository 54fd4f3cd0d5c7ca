/** Tests how roomd starts commands, and that they cannot interfere with it. engine-contract.test.ts has more cases. */
import { expect, test } from 'vitest';
import { useSharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy } from '../support/policy/shell-policy.js';

const defineTool = (entry) => ({ description: 'A tool.', wait: '10m', ...entry });
const gateway = useSharedGateway({
  policy: shellPolicy({
    // The base image, which has Python.
    sandbox: { image: undefined },
    tools: {
      python: defineTool({ run: 'python3 -', params: { code: { stdin: true } } }),
      brief: { ...SHELL, timeout: '3s' },
      program: defineTool({ run: 'program one', env: { PATH: 'first:/workspace/second:/bin' } }),
    },
  }),
});
const openSharedRoom = () => gateway.room({ name: 'shared' });

/** Evaluates Python expressions in a room. Returns the name of each one's errno, or "allowed" if it succeeded. */
async function tryPythonCalls(calls) {
  const code = `
import ctypes, errno, fcntl, os, resource, struct
libc = ctypes.CDLL(None, use_errno=True)
def check(result):
    if result < 0: raise OSError(ctypes.get_errno(), '')
for call in [${calls.map((each) => `lambda: ${each}`).join(', ')}]:
    try: call(); print('allowed')
    except OSError as error: print(errno.errorcode[error.errno])`;
  return (await (await openSharedRoom()).call('python', { code })).stdout.trim().split('\n');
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
  expect(await tryPythonCalls(calls)).toEqual(calls.map(() => 'EPERM'));
});

test('a command can still change the limits and scheduling of its own processes', async () => {
  const calls = [
    'resource.prlimit(os.getpid(), resource.RLIMIT_NOFILE, (99, 99))',
    'os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))',
    'os.sched_setaffinity(os.getpid(), os.sched_getaffinity(0))',
    'os.nice(1)',
  ];
  expect(await tryPythonCalls(calls)).toEqual(calls.map(() => 'allowed'));
});

test('roomd has no signal handlers, and a command starts with no signals ignored or blocked', async () => {
  const room = await openSharedRoom();
  expect(await room.out('grep SigCgt /proc/1/status; grep -e SigBlk -e SigIgn /proc/self/status')).toMatch(
    /^(Sig\w+:\t0{16}\n){3}$/,
  );
});

test('a command inherits only the three standard file descriptors', async () => {
  // The trailing command keeps the shell from replacing itself with ls, which opens a descriptor of its own.
  expect(await (await openSharedRoom()).out('ls /proc/$$/fd; true')).toBe('0\n1\n2\n');
});

test('a command is the OOM killer’s first choice', async () => {
  expect(await (await openSharedRoom()).out('cat /proc/$$/oom_score_adj')).toBe('1000\n');
});

test.each([
  ['TERM', 'SIGTERM'],
  ['ABRT', 'SIGABRT'],
  ['40', 'SIG40'],
])('a command that is killed by signal %s fails with %s', async (sent, signal) => {
  expect(await (await openSharedRoom()).sh(`kill -${sent} $$`)).toMatchObject({
    status: 'failed',
    exitCode: null,
    signal,
  });
});

test('a program is looked up on the tool’s PATH, skipping files that are not executable, and needs no shebang', async () => {
  const room = await gateway.room();
  await room.out('mkdir first second; echo "echo first" > first/program');
  expect((await room.call('program')).message).toContain('cannot be executed');
  await room.out("echo 'echo second $1' > second/program; chmod +x second/program");
  expect((await room.call('program')).stdout).toBe('second one\n');
  await room.out('chmod +x first/program');
  expect((await room.call('program')).stdout).toBe('first\n');
});

test('a command that sends SIGSTOP to every new process does not block later commands', async () => {
  const room = await gateway.room();
  await room.out('touch /tmp/same-container');
  let isFinished = false;
  const stopper = room
    .call('brief', { script: 'while :; do kill -STOP -1; done' })
    .finally(() => (isFinished = true));
  while (!isFinished) await room.call('start', { script: 'true' });
  expect((await stopper).status).toBe('timed_out');
  expect(await room.out('ls /tmp')).toBe('same-container\n');
});

test('concurrent commands that leave orphans each get their own exit code, and no zombie remains', async () => {
  const room = await gateway.room();
  const codes = Array.from({ length: 24 }, (_, index) => index + 1);
  const results = await Promise.all(codes.map((code) => room.sh(`(true &); (false &); exit ${code}`)));
  expect(results.map(({ exitCode }) => exitCode)).toEqual(codes);
  await expect.poll(() => room.out('cat /proc/[0-9]*/status | grep -c "^State:.Z" || true')).toBe('0\n');
});
