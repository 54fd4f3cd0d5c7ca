import { setImmediate } from 'node:timers/promises';

/** Keep this short: a request takes several turns of the event loop, and may wait for one time slice in each turn. */
const TIME_SLICE_MS = 2;

let sliceStartedAt = 0;

/**
 * Yields to the event loop if the current time slice is used up, so that requests are served during long work. Call it
 * between the iterations of a long loop, such as one over all layers or all clients.
 */
export async function yieldIfDue(): Promise<void> {
  if (performance.now() - sliceStartedAt < TIME_SLICE_MS) return;
  await setImmediate();
  sliceStartedAt = performance.now();
}
