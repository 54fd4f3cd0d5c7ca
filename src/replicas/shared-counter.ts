import { setTimeout as sleep } from 'node:timers/promises';
import { storeUnavailable } from '../calls/recorder.ts';
import type { CallCounter, Lane } from '../rooms/call-counter.ts';
import type { FairQueue } from '../rooms/fair-queue.ts';
import type { CallCounts } from '../store/call-counts.ts';
import type { Lease } from './lease.ts';

const POLL_MS = 20;
const RETRY_MS = 500;
/** The store loses the counts when it crashes or fails over, so they are written again at this interval. */
const RESTATE_MS = 5000;

/**
 * Counts a tenant's calls across all replicas, in the store. Calls that arrive together get their slots from one SQL
 * statement.
 */
export class SharedCounter implements CallCounter {
  running = 0;
  /** Slots that the store has just granted and that waiting calls have not taken yet. */
  #granted = 0;
  #limit = 0;
  #stored: { replica: string; held: number } | undefined;
  #syncing = false;
  readonly #restate = setTimeout(() => {
    if (this.running === 0) return;
    this.#stored = undefined;
    this.#changed(0);
  }, RESTATE_MS).unref();

  constructor(
    private readonly tenant: string,
    private readonly queue: FairQueue,
    private readonly counts: CallCounts,
    private readonly lease: Lease,
  ) {}

  book(lane: Lane, perMinute: number, patienceMs: number): Promise<number> {
    return this.counts.book(this.tenant, lane, perMinute, patienceMs).catch((cause: unknown) => {
      // While the store is down, running operations can still be watched and cancelled.
      if (lane === 'control') return 0;
      throw storeUnavailable(cause);
    });
  }

  take(limit: number): boolean {
    this.#limit = limit;
    const isGranted = this.#granted !== 0;
    if (isGranted) this.#granted--;
    this.#changed(isGranted ? 1 : 0);
    return isGranted;
  }

  occupy(): void {
    this.#changed(1);
  }

  free(): void {
    this.#changed(-1);
  }

  #changed(by: number): void {
    this.running += by;
    if (!this.#syncing) queueMicrotask(() => void this.#sync());
    this.#syncing = true;
  }

  /**
   * Writes this replica's slot count to the store, and requests slots for waiting calls. At the limit, it returns
   * freed slots and asks again after a random delay, so that no replica keeps them all.
   */
  async #sync(): Promise<void> {
    const { tenant, queue } = this;
    let askAt = 0;
    for (let replica = this.lease.current(); replica; replica = this.lease.current()) {
      const inUse = this.running;
      const wanted = inUse + (performance.now() >= askAt ? queue.length : 0);
      if (wanted === inUse && this.#stored?.replica === replica && this.#stored.held === inUse) {
        if (queue.length === 0) break;
        await sleep(POLL_MS / 4);
        continue;
      }
      this.#stored = undefined;
      const request = { tenant, replica, inUse, wanted, limit: this.#limit };
      const held = await this.counts.holdSlots(request).catch(() => sleep(RETRY_MS, undefined));
      if (held === undefined) continue;
      this.#stored = { replica, held };
      if (held < wanted) askAt = performance.now() + POLL_MS * (0.5 + Math.random());
      this.#granted = held - inUse;
      queue.wake();
      this.#granted = 0;
    }
    this.#syncing = false;
    this.#restate.refresh();
  }
}
