// Stubs for unit tests: a fake clock, no-op dependencies, and generated input.
import { afterEach, beforeEach, vi } from 'vitest';

export const fillerText = (length) => 'x'.repeat(length);
export const times = (length, create) => Array.from({ length }, (_, index) => create(index));
export const noop = () => {};
export const neverAbortedSignal = () => new AbortController().signal;
export const noopMetrics = new Proxy({}, { get: () => ({ inc: noop, observe: noop }) });
export const noopLog = { debug: noop, info: noop, warn: noop, error: noop };

/** Uses fake timers in every test of the file. Returns a function that advances them by `ms`. */
export function useFakeClock() {
  beforeEach(() => void vi.useFakeTimers({ now: 1_800_000_000_000 }));
  afterEach(() => {
    vi.useRealTimers();
    vi.restoreAllMocks();
  });
  return (ms = 0) => vi.advanceTimersByTimeAsync(ms);
}

/** A mock of `node:timers/promises`, which Vitest's fake timers do not replace. */
export const timerPromises = {
  setImmediate: () => Promise.resolve(),
  setTimeout: (ms) => new Promise((resolve) => (ms > 0 ? setTimeout(resolve, ms) : resolve())),
};
