import { formatDuration, formatSize } from '../policy/quantities.ts';
import type { Exit } from '../wire/replies.ts';
import type { OperationSpec } from './operation.ts';
import type { Verdict } from './result.ts';

/** A shell reports a child that was killed by a signal as 128 plus the signal's number. */
const KILLED = 128 + 9;

/** Converts roomd's report of a command's exit to an outcome. If a limit stopped the command, the message names it. */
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
  // The killed process may have been a child of this command, or of another operation.
  const message = memoryKill
    ? `While the command ran, a process was killed for passing ${limit}.`
    : undefined;
  return { ...ended, status: exitCode === 0 ? 'succeeded' : 'failed', message };
}
