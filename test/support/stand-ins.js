// Stubs for unit tests: a fake clock, no-op dependencies, and generated input.
import { afterEach, beforeEach, vi } from 'vitest';

export const x = (length) => 'x'.repeat(length);
export const times = (length, make) => Array.from({ length }, (_, at) => make(at));
export const nothing = () => {};
export const signal = () => new AbortController().signal;
export const metrics = new Proxy({}, { get: () => ({ inc: nothing, observe: nothing }) });
export const log = { debug: nothing, info: nothing, warn: nothing, error: nothing };

/** Uses fake timers in every test of the file. Returns a function that advances them by `ms`. */
export function fakeClock() {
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
