import { formatDuration, formatSize } from '../../util/quantities.ts';
import type { CommandExit } from '../../wire/replies.ts';
import type { OperationSpec } from './operation.ts';
import type { Outcome } from '../result.ts';

/** A shell reports a child that was killed by a signal as 128 plus the signal's number. */
const SIGKILL_EXIT_CODE = 128 + 9;

/** Converts roomd's report of a command's exit to an outcome. If a limit stopped the command, the message names it. */
export function exitToOutcome(exit: CommandExit, spec: OperationSpec): Outcome {
  const { step, unmet: failureReason } = exit;
  const outcome = processExitToOutcome(exit, spec);
  if (outcome.status === 'succeeded' && !failureReason) return outcome;
  const message =
    [step && `It ended at step ${step}.`, failureReason ?? outcome.message].filter(Boolean).join(' ') ||
    undefined;
  return { ...outcome, status: outcome.status === 'succeeded' ? 'failed' : outcome.status, message, step };
}

function processExitToOutcome(exit: CommandExit, spec: OperationSpec): Outcome {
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
  if (memoryKill && (signal === 'SIGKILL' || exitCode === SIGKILL_EXIT_CODE)) {
    return { ...ended, status: 'out_of_memory', message: `The command was killed for passing ${limit}.` };
  }
  // The killed process may have been a child of this command, or of another operation.
  const message = memoryKill
    ? `While the command ran, a process was killed for passing ${limit}.`
    : undefined;
  return { ...ended, status: exitCode === 0 ? 'succeeded' : 'failed', message };
}
