/** A request gives up its slot after this long, because by then it is waiting for I/O rather than using a CPU. */
const HOLD_MS = 25;

interface Lane {
  inside: number;
  waiting: (() => void)[];
}

/**
 * Limits how many of each tenant's requests can start at once, to just enough to keep the CPUs busy. Any more would
 * only queue up in the event loop, the engine and the kernel, ahead of other tenants' requests.
 */
export class Turnstile {
  readonly #lanes = new Map<string, Lane>();

  constructor(private readonly width: number) {}

  /** Waits for one of the tenant's slots, then runs `work` and returns its result. */
  async pass<T>(tenant: string, work: () => Promise<T>): Promise<T> {
    const lane: Lane = this.#lanes.get(tenant) ?? { inside: 0, waiting: [] };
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
