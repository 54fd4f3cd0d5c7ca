import { toError } from '../errors.ts';

/** The longest delay that `setTimeout` supports, which is over 24 days. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/** A promise together with the functions that settle it. */
export interface Deferred<T> {
  promise: Promise<T>;
  resolve: (value: T) => void;
  reject: (error: Error) => void;
}

export function createDeferred<T = void>(): Deferred<T> {
  let resolve!: Deferred<T>['resolve'];
  let reject!: Deferred<T>['reject'];
  const promise = new Promise<T>((...settlers) => ([resolve, reject] = settlers));
  return { promise, resolve, reject };
}

/** Returns whether `work` settles within `timeoutMs` and before any of the signals aborts. It never rejects. */
export function settlesWithin(
  work: Promise<unknown>,
  timeoutMs: number,
  ...signals: AbortSignal[]
): Promise<boolean> {
  return new Promise((resolve) => {
    const finish = (settled: boolean) => {
      clearTimeout(timer);
      for (const signal of signals) signal.removeEventListener('abort', giveUp);
      resolve(settled);
    };
    const giveUp = () => finish(false);
    const settle = () => finish(true);
    const timer = setTimeout(giveUp, timeoutMs);
    work.then(settle, settle);
    for (const signal of signals) signal.addEventListener('abort', giveUp);
    if (signals.some((signal) => signal.aborted)) giveUp();
  });
}

/** Waits for `work`, but rejects as soon as the signal aborts. The work itself continues, for others that await it. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(toError(signal.reason));
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
    if (signal.aborted) abort();
  });
}

/** Wraps `work` so that calls made while it is running share that run's result instead of starting another. */
export function singleFlight<T>(work: () => Promise<T>): () => Promise<T> {
  let inFlight: Promise<T> | undefined;
  return () => (inFlight ??= work().finally(() => (inFlight = undefined)));
}

/**
 * Runs `work` repeatedly until the signal aborts, and waits `intervalMs` before each run. Runs never overlap, and the
 * timer does not keep the process alive.
 */
export function runPeriodically(
  intervalMs: number | (() => number),
  signal: AbortSignal,
  work: () => Promise<void>,
  onError: (error: unknown) => void,
): void {
  const run = () => {
    if (!signal.aborted) void work().catch(onError).finally(scheduleNext);
  };
  const scheduleNext = () =>
    setTimeout(run, typeof intervalMs === 'number' ? intervalMs : intervalMs()).unref();
  scheduleNext();
}
