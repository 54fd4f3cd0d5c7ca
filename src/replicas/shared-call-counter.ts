import { setTimeout as sleep } from 'node:timers/promises';
import { storeUnavailable } from '../calls/audit/audit-writer.ts';
import type { CallCounter, CallClass } from '../rooms/limits/call-counter.ts';
import type { FairQueue } from '../rooms/limits/fair-queue.ts';
import type { CallCountStore } from '../store/replica-stores/call-count-store.ts';
import type { ReplicaLease } from './replica-lease.ts';

const POLL_MS = 20;
const RETRY_MS = 500;
/** The store loses the counts when it crashes or fails over, so they are written again at this interval. */
const RESYNC_MS = 5000;

/**
 * Counts a tenant's calls across all replicas, in the store. Calls that arrive together get their slots from one SQL
 * statement.
 */
export class SharedCallCounter implements CallCounter {
  running = 0;
  /** Slots that the store has just granted and that waiting calls have not taken yet. */
  #granted = 0;
  #limit = 0;
  #stored: { replica: string; held: number } | undefined;
  #isSyncing = false;
  readonly #resyncTimer = setTimeout(() => {
    if (this.running === 0) return;
    this.#stored = undefined;
    this.#adjust(0);
  }, RESYNC_MS).unref();

  constructor(
    private readonly tenant: string,
    private readonly queue: FairQueue,
    private readonly counts: CallCountStore,
    private readonly lease: ReplicaLease,
  ) {}

  reserveRate(callClass: CallClass, perMinute: number, maxWaitMs: number): Promise<number> {
    return this.counts.reserveRate(this.tenant, callClass, perMinute, maxWaitMs).catch((cause: unknown) => {
      // While the store is down, running operations can still be watched and cancelled.
      if (callClass === 'control') return 0;
      throw storeUnavailable(cause);
    });
  }

  tryAcquire(limit: number): boolean {
    this.#limit = limit;
    const isGranted = this.#granted !== 0;
    if (isGranted) this.#granted--;
    this.#adjust(isGranted ? 1 : 0);
    return isGranted;
  }

  forceAcquire(): void {
    this.#adjust(1);
  }

  release(): void {
    this.#adjust(-1);
  }

  #adjust(delta: number): void {
    this.running += delta;
    if (!this.#isSyncing) queueMicrotask(() => void this.#sync());
    this.#isSyncing = true;
  }

  /**
   * Writes this replica's slot count to the store, and requests slots for waiting calls. At the limit, it returns
   * freed slots and asks again after a random delay, so that no replica keeps them all.
   */
  async #sync(): Promise<void> {
    const { tenant, queue } = this;
    let nextRequestAt = 0;
    for (let replica = this.lease.currentId(); replica; replica = this.lease.currentId()) {
      const inUse = this.running;
      const wanted = inUse + (performance.now() >= nextRequestAt ? queue.length : 0);
      if (wanted === inUse && this.#stored?.replica === replica && this.#stored.held === inUse) {
        if (queue.length === 0) break;
        await sleep(POLL_MS / 4);
        continue;
      }
      this.#stored = undefined;
      const request = { tenant, replica, inUse, wanted, limit: this.#limit };
      const held = await this.counts.syncSlots(request).catch(() => sleep(RETRY_MS, undefined));
      if (held === undefined) continue;
      this.#stored = { replica, held };
      if (held < wanted) nextRequestAt = performance.now() + POLL_MS * (0.5 + Math.random());
      this.#granted = held - inUse;
      queue.wake();
      this.#granted = 0;
    }
    this.#isSyncing = false;
    this.#resyncTimer.refresh();
  }
}
