const MINUTES = 60;

/** One tenant's call statistics for one minute. */
export interface Minute {
  tenant: string;
  /** The start of the minute, in milliseconds since the Unix epoch. */
  at: number;
  calls: number;
  /** The number of calls that did not succeed. */
  errors: number;
  totalMs: number;
}

/** Counts calls by tenant for the last 60 minutes that had any, for the console. Use Prometheus for longer periods. */
export class RecentCalls {
  readonly #minutes = new Map<number, Map<string, Minute>>();

  add(tenant: string, succeeded: boolean, durationMs: number): void {
    const at = Date.now() - (Date.now() % 60_000);
    let tenants = this.#minutes.get(at);
    if (!tenants) {
      tenants = new Map<string, Minute>();
      this.#minutes.set(at, tenants);
      for (const old of [...this.#minutes.keys()].slice(0, -MINUTES)) this.#minutes.delete(old);
    }
    const minute = tenants.get(tenant) ?? { tenant, at, calls: 0, errors: 0, totalMs: 0 };
    tenants.set(tenant, minute);
    minute.calls++;
    minute.errors += Number(!succeeded);
    minute.totalMs += durationMs;
  }

  all(): Minute[] {
    return [...this.#minutes.values()].flatMap((tenants) => [...tenants.values()]);
  }
}
