import { toError, Refusal } from '../../errors.ts';
import { formatDuration } from '../../util/quantities.ts';
import { EngineApiError, type ExitReason } from '../engine.ts';
import type { PodView } from './pod-view.ts';
import type { KubernetesSettings } from './settings.ts';

/** The state of a Pod's start: either a progress message for waiting callers, or the reason why it failed. */
export type PodStartStatus = { progress: string } | { failure: Refusal };

function describeExit(exitReason: ExitReason, stderrTail: string): string {
  if (exitReason.cause === 'eviction') return `it was evicted (${exitReason.reason})`;
  if (exitReason.cause === 'exit')
    return `it stopped with exit code ${exitReason.exitCode}${stderrTail && `: ${stderrTail}`}`;
  return exitReason.cause === 'memory' ? 'it exceeded its memory limit' : 'it was removed';
}

export function podStartRefusal(sandbox: string, reason: string): Refusal {
  return new Refusal('room_start_failed', `A Pod of the sandbox "${sandbox}" did not start: ${reason}`);
}

/** Converts an error from creating a Pod, its Secret or a volume claim into the error that the caller sees. */
export function translateCreationError(sandbox: string, error: unknown): Error {
  if (!(error instanceof EngineApiError)) return toError(error);
  if (!error.message.includes('exceeded quota')) return podStartRefusal(sandbox, error.message);
  const message = `The cluster has no quota left for another room: ${error.message}`;
  return new Refusal('quota_exceeded', message, { retryAfterSeconds: 30 });
}

/** Decides whether a Pod is starting or has failed. A temporary problem is a failure after `scheduleTimeoutMs`. */
export function getPodStartStatus(
  pod: PodView | undefined,
  sandbox: string,
  elapsedMs: number,
  { scheduleTimeoutMs }: Pick<KubernetesSettings, 'scheduleTimeoutMs'>,
): PodStartStatus {
  if (pod?.exitReason)
    return { failure: podStartRefusal(sandbox, describeExit(pod.exitReason, pod.stderrTail)) };
  if (!pod?.pendingReason) return { progress: pod?.node ? 'Starting the room’s Pod' : 'Waiting for a node' };
  const { kind, message, isTemporary } = pod.pendingReason;
  if (isTemporary && elapsedMs <= scheduleTimeoutMs)
    return {
      progress: `${kind === 'unschedulable' ? 'Waiting for a node' : 'Starting the room’s Pod'}: ${message}`,
    };
  if (kind === 'image')
    return { failure: new Refusal('image_unavailable', `Cannot pull the image ${message}`) };
  const prefix =
    kind === 'unschedulable' ? `it could not be scheduled within ${formatDuration(scheduleTimeoutMs)}. ` : '';
  return { failure: podStartRefusal(sandbox, prefix + message) };
}
