import { asError } from './errors.ts';

/** The longest that a timer waits, which is 24 days. */
export const FOREVER_MS = 2 ** 31 - 1;

export interface Deferred<T> {
  promise: Promise<T>;
  resolve: (value: T) => void;
  reject: (error: Error) => void;
}

export function deferred<T = void>(): Deferred<T> {
  let resolve!: Deferred<T>['resolve'];
  let reject!: Deferred<T>['reject'];
  const promise = new Promise<T>((...settlers) => ([resolve, reject] = settlers));
  return { promise, resolve, reject };
}

/** Whether `work` settles before `ms` have passed and before any signal aborts. Never rejects. */
export function settlesWithin(
  work: Promise<unknown>,
  ms: number,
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
    const timer = setTimeout(giveUp, ms);
    work.then(settle, settle);
    for (const signal of signals) signal.addEventListener('abort', giveUp);
    if (signals.some((signal) => signal.aborted)) giveUp();
  });
}

/** Stops waiting for `work` when the signal aborts. The work itself goes on, for whoever else awaits it. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(asError(signal.reason));
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
    if (signal.aborted) abort();
  });
}

/** Callers that arrive while `work` is under way share its result. */
export function shared<T>(work: () => Promise<T>): () => Promise<T> {
  let current: Promise<T> | undefined;
  return () => (current ??= work().finally(() => (current = undefined)));
}

/** Runs `work` with `ms` between runs until the signal aborts. Runs never overlap. */
export function repeat(
  ms: number | (() => number),
  signal: AbortSignal,
  work: () => Promise<void>,
  onError: (error: unknown) => void,
): void {
  const run = () => {
    if (!signal.aborted) void work().catch(onError).finally(plan);
  };
  const plan = () => setTimeout(run, typeof ms === 'number' ? ms : ms()).unref();
  plan();
}
