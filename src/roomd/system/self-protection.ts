/** Protects roomd from the commands, which run as the same user. None of this requires a Linux capability. */
import { readdirSync } from 'node:fs';
import { constants } from 'node:os';
import { libc, systemError } from './libc.ts';
import { buildSyscallFilter } from './syscall-filter.ts';

const PR_SET_DUMPABLE = 4;
const PR_SET_NO_NEW_PRIVS = 38;
const SECCOMP_SET_MODE_FILTER = 1;
const SECCOMP_ON_ALL_THREADS = 1;
const LAST_SIGNAL = 64;
const SYSCALLS = process.arch === 'x64' ? { sigaction: 13, seccomp: 317 } : { sigaction: 134, seccomp: 277 };

/**
 * Ignores every signal that can be ignored. The kernel drops a SIGSTOP or SIGKILL that is sent to PID 1 from inside its
 * container, but it still runs any handler that PID 1 has installed. Without handlers, SIGUSR1 cannot open Node's
 * debugger, and a flood of signals takes none of roomd's time.
 * This uses the raw system call, because the C library keeps its own handlers for signals 32 and 33.
 */
function ignoreSignals(): void {
  const { SIGCHLD, SIGKILL, SIGSTOP } = constants.signals;
  const ignoreAction = Buffer.alloc(128);
  ignoreAction.writeUInt8(1);
  for (let signal = 1; signal <= LAST_SIGNAL; signal++) {
    // Ignoring SIGCHLD would discard the exit statuses of commands, and its default action already does nothing.
    if (signal === SIGCHLD || signal === SIGKILL || signal === SIGSTOP) continue;
    if (libc().syscall(SYSCALLS.sigaction, signal, libc().addressOf(ignoreAction), 0, LAST_SIGNAL / 8) !== 0)
      throw systemError('rt_sigaction');
  }
}

function installSyscallFilter(): void {
  const { prctl, syscall, addressOf } = libc();
  const threadIds = readdirSync('/proc/self/task').map(Number);
  const program = buildSyscallFilter(process.pid, Math.max(...threadIds));
  const header = Buffer.alloc(128);
  header.writeUInt16LE(program.length / 8);
  header.writeBigUInt64LE(addressOf(program), 8);
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  if (syscall(SYSCALLS.seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_ON_ALL_THREADS, addressOf(header), 0) !== 0)
    throw systemError('seccomp');
}

/** Applies all protections, or throws. Call it after all of roomd's threads exist, and before the first command. */
export function protectSelf(): void {
  // This stops any process without CAP_SYS_PTRACE from tracing roomd, and from opening its memory, environment or file
  // descriptors in /proc.
  if (libc().prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) !== 0) throw systemError('prctl');
  ignoreSignals();
  installSyscallFilter();
}
