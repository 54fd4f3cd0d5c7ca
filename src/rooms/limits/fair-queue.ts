import { toError } from '../../errors.ts';

/** Tries to acquire the resource that a waiter needs, and returns whether it succeeded. */
type TryAcquire = () => boolean;

/** A bounded queue that serves its keys (tenants or rooms) round-robin, so that a busy key cannot starve the others. */
export class FairQueue {
  readonly #waitersByKey = new Map<string, Set<TryAcquire>>();
  #length = 0;

  constructor(
    public maxPerKey: number,
    private readonly onWaited: (seconds: number) => void,
  ) {}

  get length(): number {
    return this.#length;
  }

  /**
   * Waits until `tryAcquire` succeeds, and returns true. Returns false if the key's queue is full or `maxWaitMs`
   * passes. Rejects if `signal` aborts.
   */
  wait(key: string, tryAcquire: TryAcquire, maxWaitMs: number, signal: AbortSignal): Promise<boolean> {
    if (signal.aborted) return Promise.reject(toError(signal.reason));
    // Trying first is fair: waiters are served as soon as anything is released, so whatever is free now is of no use
    // to them.
    if (tryAcquire()) return Promise.resolve(true);
    const waiters = this.#waitersByKey.get(key) ?? new Set();
    if (waiters.size >= this.maxPerKey) return Promise.resolve(false);

    const queuedAt = performance.now();
    return new Promise((resolve, reject) => {
      const dequeue = (wasServed: boolean) => {
        clearTimeout(timer);
        signal.removeEventListener('abort', abandon);
        waiters.delete(attempt);
        if (waiters.size === 0) this.#waitersByKey.delete(key);
        this.#length--;
        this.onWaited((performance.now() - queuedAt) / 1000);
        if (!wasServed && signal.aborted) reject(toError(signal.reason));
        else resolve(wasServed);
        return wasServed;
      };
      const attempt = () => tryAcquire() && dequeue(true);
      const abandon = () => void dequeue(false);
      const timer = setTimeout(abandon, maxWaitMs);
      signal.addEventListener('abort', abandon);
      this.#waitersByKey.set(key, waiters.add(attempt));
      this.#length++;
    });
  }

  /** Serves every waiter that can be served now. Call it after releasing a resource. */
  wake(): void {
    // A key that was served moves to the end of the map, where this loop reaches it again.
    for (const [key, waiters] of this.#waitersByKey) {
      const [first] = waiters;
      if (first?.() && this.#waitersByKey.delete(key)) this.#waitersByKey.set(key, waiters);
    }
  }
}
