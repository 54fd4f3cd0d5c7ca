/** A request's turn ends after this long, because by then it is waiting for I/O rather than using a CPU. */
const MAX_HOLD_MS = 25;

interface TenantQueue {
  active: number;
  waiting: (() => void)[];
}

/**
 * Shares the gateway's CPUs fairly: each tenant can start only enough requests at once to keep the CPUs busy. Any
 * more would only queue up in the event loop, the engine and the kernel, ahead of other tenants' requests. It never
 * refuses a request. The policy's limits are separate, and `AdmissionController` enforces them.
 */
export class TenantThrottle {
  readonly #queues = new Map<string, TenantQueue>();

  constructor(private readonly maxActivePerTenant: number) {}

  /** Waits for the tenant's turn, then runs `work` and returns its result. */
  async run<T>(tenant: string, work: () => Promise<T>): Promise<T> {
    const queue: TenantQueue = this.#queues.get(tenant) ?? { active: 0, waiting: [] };
    this.#queues.set(tenant, queue);
    if (queue.active < this.maxActivePerTenant) queue.active++;
    else await new Promise<void>((resolve) => queue.waiting.push(resolve));

    let released = false;
    const release = () => {
      if (released) return;
      released = true;
      clearTimeout(timer);
      const next = queue.waiting.shift();
      if (next) setImmediate(next);
      else if (--queue.active === 0) this.#queues.delete(tenant);
    };
    const timer = setTimeout(release, MAX_HOLD_MS);
    return work().finally(release);
  }
}
