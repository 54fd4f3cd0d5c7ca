import { asError } from '../errors.ts';

/** Tries to acquire the resource that a waiter needs, and returns whether it succeeded. */
type Take = () => boolean;

/** A bounded queue that serves its keys (tenants or rooms) round-robin, so that a busy key cannot starve the others. */
export class FairQueue {
  readonly #lanes = new Map<string, Set<Take>>();
  #length = 0;

  constructor(
    public laneLimit: number,
    private readonly onWaited: (seconds: number) => void,
  ) {}

  get length(): number {
    return this.#length;
  }

  /**
   * Waits until `tryAcquire` succeeds, and returns true. Returns false if the key's queue is full or `maxWaitMs`
   * passes. Rejects if `signal` aborts.
   */
  wait(lane: string, take: Take, ms: number, signal: AbortSignal): Promise<boolean> {
    if (signal.aborted) return Promise.reject(asError(signal.reason));
    // This does not jump the queue: every release wakes the queue at once, so no waiter can use what is still free.
    if (take()) return Promise.resolve(true);
    const waiters = this.#lanes.get(lane) ?? new Set();
    if (waiters.size >= this.laneLimit) return Promise.resolve(false);

    const since = performance.now();
    return new Promise((resolve, reject) => {
      const leave = (served: boolean) => {
        clearTimeout(timer);
        signal.removeEventListener('abort', giveUp);
        waiters.delete(attempt);
        if (waiters.size === 0) this.#lanes.delete(lane);
        this.#length--;
        this.onWaited((performance.now() - since) / 1000);
        if (!served && signal.aborted) reject(asError(signal.reason));
        else resolve(served);
        return served;
      };
      const attempt = () => take() && leave(true);
      const giveUp = () => void leave(false);
      const timer = setTimeout(giveUp, ms);
      signal.addEventListener('abort', giveUp);
      this.#lanes.set(lane, waiters.add(attempt));
      this.#length++;
    });
  }

  /** Serves every waiter that can be served now. Call it after releasing a resource. */
  wake(): void {
    // A key that was served moves to the end of the map, where this loop reaches it again.
    for (const [lane, waiters] of this.#lanes) {
      const [first] = waiters;
      if (first?.() && this.#lanes.delete(lane)) this.#lanes.set(lane, waiters);
    }
  }
}
