import { asError } from '../errors.ts';

/** Tries to take what a waiter wants, and says whether it did. */
type Take = () => boolean;

/** A bounded queue in which lanes take turns, so that a long one does not hold up a short one. */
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

  /** Resolves with true once `take` has succeeded, and with false where the lane is full or `ms` have passed. */
  wait(lane: string, take: Take, ms: number, signal: AbortSignal): Promise<boolean> {
    if (signal.aborted) return Promise.reject(asError(signal.reason));
    // Whoever frees something wakes the queue at once, so what a newcomer gets, no waiter could use.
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

  /** Serves whoever can be served now. */
  wake(): void {
    // A lane that is served goes to the back, where this loop meets it again.
    for (const [lane, waiters] of this.#lanes) {
      const [first] = waiters;
      if (first?.() && this.#lanes.delete(lane)) this.#lanes.set(lane, waiters);
    }
  }
}
