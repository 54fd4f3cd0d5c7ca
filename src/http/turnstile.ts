/** A request that takes longer than this is waiting for something, and no longer keeps a CPU busy. */
const HOLD_MS = 25;

interface Lane {
  inside: number;
  waiting: (() => void)[];
}

/**
 * Lets only a few of each tenant's requests begin at once: enough to keep the CPUs busy. More would only stand
 * in the queues of the event loop, the engine and the kernel, in front of every other tenant's.
 */
export class Turnstile {
  readonly #lanes = new Map<string, Lane>();

  constructor(private readonly width: number) {}

  async pass<T>(tenant: string, work: () => Promise<T>): Promise<T> {
    const lane = this.#lanes.get(tenant) ?? { inside: 0, waiting: [] };
    this.#lanes.set(tenant, lane);
    if (lane.inside < this.width) lane.inside++;
    else await new Promise<void>((resolve) => lane.waiting.push(resolve));

    let left = false;
    const leave = () => {
      if (left) return;
      left = true;
      clearTimeout(timer);
      const next = lane.waiting.shift();
      if (next) setImmediate(next);
      else if (--lane.inside === 0) this.#lanes.delete(tenant);
    };
    const timer = setTimeout(leave, HOLD_MS);
    return work().finally(leave);
  }
}
