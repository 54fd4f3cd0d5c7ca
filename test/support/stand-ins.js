/** What unit tests put in the place of time, of the gateway's other parts, and of real input. */
import { afterEach, beforeEach, vi } from 'vitest';

export const x = (length) => 'x'.repeat(length);
export const times = (length, make) => Array.from({ length }, (_, at) => make(at));
export const nothing = () => {};
export const signal = () => new AbortController().signal;
export const metrics = new Proxy({}, { get: () => ({ inc: nothing, observe: nothing }) });
export const log = { debug: nothing, warn: nothing, error: nothing };

/** In each test of the file, time stands still but for the function that this gives. */
export function fakeClock() {
  beforeEach(() => void vi.useFakeTimers({ now: 1_800_000_000_000 }));
  afterEach(() => {
    vi.useRealTimers();
    vi.restoreAllMocks();
  });
  return (ms = 0) => vi.advanceTimersByTimeAsync(ms);
}

/** For `node:timers/promises`, which the fake clock does not reach by itself. */
export const timerPromises = {
  setImmediate: () => Promise.resolve(),
  setTimeout: (ms) => new Promise((resolve) => (ms > 0 ? setTimeout(resolve, ms) : resolve())),
};
