import type { FairQueue } from './fair-queue.ts';

/** `control` calls watch or stop work. They take no slot and have a rate of their own, so a busy tenant can cancel. */
export type Lane = 'work' | 'control';

/** One tenant's calls, counted for its limits. */
export interface CallCounter {
  /** How many slots this gateway's calls have. */
  readonly running: number;
  /** How long a call must wait for its turn. The turn is booked unless that is longer than `patienceMs`. */
  book(lane: Lane, perMinute: number, patienceMs: number): number | Promise<number>;
  /** Takes a slot if there is one now. Otherwise the tenant's queue is woken when there may be. */
  take(limit: number): boolean;
  /** Takes a slot whether or not there is one. */
  occupy(): void;
  free(): void;
}

export type CounterFactory = (tenant: string, queue: FairQueue) => CallCounter;

/** A minute's calls may come at once, and the allowance then refills evenly. */
export class Allowance {
  /** When the latest turn was due. */
  #dueAt = -Infinity;

  book(now: number, perMinute: number, patienceMs: number): number {
    const next = Math.max(this.#dueAt, now - 60_000) + 60_000 / perMinute;
    if (next - now <= patienceMs) this.#dueAt = next;
    return Math.max(0, next - now);
  }
}

/** For a gateway that is the only one. */
export class OwnCounter implements CallCounter {
  running = 0;
  readonly #allowances = { work: new Allowance(), control: new Allowance() };

  constructor(private readonly queue: FairQueue) {}

  book(lane: Lane, perMinute: number, patienceMs: number): number {
    return this.#allowances[lane].book(performance.now(), perMinute, patienceMs);
  }

  take(limit: number): boolean {
    return this.running < limit && ++this.running > 0;
  }

  occupy(): void {
    this.running++;
  }

  free(): void {
    this.running--;
    this.queue.wake();
  }
}
