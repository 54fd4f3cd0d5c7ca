import { setImmediate } from 'node:timers/promises';

/** A request takes several turns of the event loop, and waits for one slice in each. */
const SLICE_MS = 2;

let sliceBegan = 0;

/** Lets requests through during long work. Call it between the steps of a loop over all layers or all clients. */
export async function pace(): Promise<void> {
  if (performance.now() - sliceBegan < SLICE_MS) return;
  await setImmediate();
  sliceBegan = performance.now();
}
