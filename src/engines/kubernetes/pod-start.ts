import { asError, Refusal } from '../../errors.ts';
import { formatDuration } from '../../policy/quantities.ts';
import { EngineSaidNo, type Fate } from '../engine.ts';
import type { PodView } from './pod-view.ts';
import type { KubernetesSettings } from './settings.ts';

/** The state of a Pod's start: either a progress message for waiting callers, or the reason why it failed. */
export type Standing = { progress: string } | { failure: Refusal };

function describe(fate: Fate, lastWords: string): string {
  if (fate.cause === 'eviction') return `it was evicted (${fate.why})`;
  if (fate.cause === 'exit')
    return `it stopped with exit code ${fate.exitCode}${lastWords && `: ${lastWords}`}`;
  return fate.cause === 'memory' ? 'it exceeded its memory limit' : 'it was removed';
}

export function startFailure(sandbox: string, why: string): Refusal {
  return new Refusal('room_start_failed', `A Pod of the sandbox "${sandbox}" did not start: ${why}`);
}

/** Converts an error from creating a Pod, its Secret or a volume claim into the error that the caller sees. */
export function creationFailure(sandbox: string, error: unknown): Error {
  if (!(error instanceof EngineSaidNo)) return asError(error);
  if (!error.message.includes('exceeded quota')) return startFailure(sandbox, error.message);
  const message = `The cluster has no quota left for another room: ${error.message}`;
  return new Refusal('quota_exceeded', message, { retryAfterSeconds: 30 });
}

/** Decides whether a Pod is starting or has failed. A temporary problem is a failure after `scheduleTimeoutMs`. */
export function standingOf(
  pod: PodView | undefined,
  sandbox: string,
  elapsedMs: number,
  { scheduleMs }: Pick<KubernetesSettings, 'scheduleMs'>,
): Standing {
  if (pod?.fate) return { failure: startFailure(sandbox, describe(pod.fate, pod.lastWords)) };
  if (!pod?.hindrance) return { progress: pod?.node ? 'Starting the room’s Pod' : 'Waiting for a node' };
  const { kind, message, passing } = pod.hindrance;
  if (passing && elapsedMs <= scheduleMs)
    return {
      progress: `${kind === 'unschedulable' ? 'Waiting for a node' : 'Starting the room’s Pod'}: ${message}`,
    };
  if (kind === 'image')
    return { failure: new Refusal('image_unavailable', `Cannot pull the image ${message}`) };
  const lead =
    kind === 'unschedulable' ? `it could not be scheduled within ${formatDuration(scheduleMs)}. ` : '';
  return { failure: startFailure(sandbox, lead + message) };
}
