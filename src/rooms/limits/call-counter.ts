import type { FairQueue } from './fair-queue.ts';

/**
 * Decides which limits apply to a call. A `control` call only watches or stops work. It needs no concurrency slot and
 * has its own rate limit, so that a tenant at its limits can still cancel an operation.
 */
export type CallClass = 'work' | 'control';

/** Counts one tenant's calls for its rate limit and its concurrency limit. */
export interface CallCounter {
  /** The number of concurrency slots that this gateway's calls hold. */
  readonly running: number;
  /**
   * Returns how many milliseconds the call must wait to stay within the rate. If that exceeds `maxWaitMs`, nothing is
   * reserved.
   */
  reserveRate(callClass: CallClass, perMinute: number, maxWaitMs: number): number | Promise<number>;
  /**
   * Takes a concurrency slot if one is free now. Otherwise returns false, and wakes the tenant's queue when one may
   * be.
   */
  tryAcquire(limit: number): boolean;
  /** Takes a concurrency slot even above the limit. */
  forceAcquire(): void;
  release(): void;
}

export type CallCounterFactory = (tenant: string, queue: FairQueue) => CallCounter;

/** Allows a burst of one minute's calls, and then refills at an even rate. */
export class RateLimiter {
  /** The time for which the latest call was scheduled. */
  #lastReservedAt = -Infinity;

  /** Returns how many milliseconds the caller must wait. If that exceeds `maxWaitMs`, nothing is reserved. */
  reserve(now: number, perMinute: number, maxWaitMs: number): number {
    const next = Math.max(this.#lastReservedAt, now - 60_000) + 60_000 / perMinute;
    if (next - now <= maxWaitMs) this.#lastReservedAt = next;
    return Math.max(0, next - now);
  }
}

/** Counts calls in memory, for a gateway that has no replicas. */
export class LocalCallCounter implements CallCounter {
  running = 0;
  readonly #rateLimiters = { work: new RateLimiter(), control: new RateLimiter() };

  constructor(private readonly queue: FairQueue) {}

  reserveRate(callClass: CallClass, perMinute: number, maxWaitMs: number): number {
    return this.#rateLimiters[callClass].reserve(performance.now(), perMinute, maxWaitMs);
  }

  tryAcquire(limit: number): boolean {
    if (this.running >= limit) return false;
    this.running++;
    return true;
  }

  forceAcquire(): void {
    this.running++;
  }

  release(): void {
    this.running--;
    this.queue.wake();
  }
}
