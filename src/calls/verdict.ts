import { formatDuration, formatSize } from '../policy/quantities.ts';
import type { Exit } from '../wire/replies.ts';
import type { OperationSpec } from './operation.ts';
import type { Verdict } from './result.ts';

/** A shell reports a child that a signal killed as 128 and the signal's number. */
const KILLED = 128 + 9;

/** Says how a command ended, and names the limit where one was the cause. */
export function verdictOfExit(exit: Exit, spec: OperationSpec): Verdict {
  const { step, unmet } = exit;
  const verdict = verdictOfProcess(exit, spec);
  if (verdict.status === 'succeeded' && !unmet) return verdict;
  const message =
    [step && `It ended at step ${step}.`, unmet ?? verdict.message].filter(Boolean).join(' ') || undefined;
  return { ...verdict, status: verdict.status === 'succeeded' ? 'failed' : verdict.status, message, step };
}

function verdictOfProcess(exit: Exit, spec: OperationSpec): Verdict {
  const { exitCode, signal, stoppedFor, memoryKill, durationMs } = exit;
  const stopped = { exitCode: null, signal, durationMs };
  const ended = { ...stopped, exitCode };

  if (stoppedFor === 'cancel')
    return { ...stopped, status: 'cancelled', message: 'The operation was cancelled.' };
  if (stoppedFor === 'timeout') {
    const message = `The command was stopped at its timeout of ${formatDuration(spec.timeoutMs)}.`;
    return { ...stopped, status: 'timed_out', message };
  }
  if (stoppedFor === 'disk') {
    const message = `The workspace passed its disk quota of ${formatSize(spec.disk)}. Delete files to make room.`;
    return { ...ended, status: 'failed', code: 'quota_exceeded', message };
  }
  if (stoppedFor === 'pids') {
    const message =
      'The room had more processes and threads than its pids limit allows, and all were killed.';
    return { ...ended, status: 'failed', code: 'quota_exceeded', message };
  }

  const limit = `the room’s memory limit of ${formatSize(spec.memory)}`;
  if (memoryKill && (signal === 'SIGKILL' || exitCode === KILLED)) {
    return { ...ended, status: 'out_of_memory', message: `The command was killed for passing ${limit}.` };
  }
  // The victim may have been this command's child, or another operation's.
  const message = memoryKill
    ? `While the command ran, a process was killed for passing ${limit}.`
    : undefined;
  return { ...ended, status: exitCode === 0 ? 'succeeded' : 'failed', message };
}
