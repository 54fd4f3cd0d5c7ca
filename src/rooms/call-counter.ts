import type { FairQueue } from './fair-queue.ts';

/**
 * Decides which limits apply to a call. A `control` call only watches or stops work. It needs no concurrency slot and
 * has its own rate limit, so that a tenant at its limits can still cancel an operation.
 */
export type Lane = 'work' | 'control';

/** Counts one tenant's calls for its rate limit and its concurrency limit. */
export interface CallCounter {
  /** The number of concurrency slots that this gateway's calls hold. */
  readonly running: number;
  /**
   * Returns how many milliseconds the call must wait to stay within the rate. If that exceeds `maxWaitMs`, nothing is
   * reserved.
   */
  book(lane: Lane, perMinute: number, patienceMs: number): number | Promise<number>;
  /**
   * Takes a concurrency slot if one is free now. Otherwise returns false, and wakes the tenant's queue when one may
   * be.
   */
  take(limit: number): boolean;
  /** Takes a concurrency slot even above the limit. */
  occupy(): void;
  free(): void;
}

export type CounterFactory = (tenant: string, queue: FairQueue) => CallCounter;

/** Allows a burst of one minute's calls, and then refills at an even rate. */
export class Allowance {
  /** The time for which the latest call was scheduled. */
  #dueAt = -Infinity;

  /** Returns how many milliseconds the caller must wait. If that exceeds `maxWaitMs`, nothing is reserved. */
  book(now: number, perMinute: number, patienceMs: number): number {
    const next = Math.max(this.#dueAt, now - 60_000) + 60_000 / perMinute;
    if (next - now <= patienceMs) this.#dueAt = next;
    return Math.max(0, next - now);
  }
}

/** Counts calls in memory, for a gateway that has no replicas. */
export class OwnCounter implements CallCounter {
  running = 0;
  readonly #allowances = { work: new Allowance(), control: new Allowance() };

  constructor(private readonly queue: FairQueue) {}

  book(lane: Lane, perMinute: number, patienceMs: number): number {
    return this.#allowances[lane].book(performance.now(), perMinute, patienceMs);
  }

  take(limit: number): boolean {
    if (this.running >= limit) return false;
    this.running++;
    return true;
  }

  occupy(): void {
    this.running++;
  }

  free(): void {
    this.running--;
    this.queue.wake();
  }
}
