import { setImmediate as nextTurn } from 'node:timers/promises';

const TIME_SLICE_MS = 8;

/**
 * Lets a long synchronous loop yield to the event loop, so that roomd keeps answering requests. The loop awaits
 * `pause()` whenever `isDue` is true.
 *
 * roomd's file operations are synchronous, because its two pool threads are reserved for spawning and reaping commands.
 */
export class Yielder {
  #resumedAt = performance.now();

  get isDue(): boolean {
    return performance.now() - this.#resumedAt > TIME_SLICE_MS;
  }

  async pause(): Promise<void> {
    await nextTurn();
    this.#resumedAt = performance.now();
  }
}
