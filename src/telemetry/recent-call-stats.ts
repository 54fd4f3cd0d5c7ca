const MAX_MINUTES = 60;

/** One tenant's call statistics for one minute. */
export interface MinuteCallStats {
  tenant: string;
  /** The start of the minute, in milliseconds since the Unix epoch. */
  at: number;
  calls: number;
  /** The number of calls that did not succeed. */
  errors: number;
  totalMs: number;
}

/** Counts calls by tenant for the last 60 minutes that had any, for the console. Use Prometheus for longer periods. */
export class RecentCallStats {
  readonly #minutes = new Map<number, Map<string, MinuteCallStats>>();

  add(tenant: string, succeeded: boolean, durationMs: number): void {
    const at = Date.now() - (Date.now() % 60_000);
    let tenants = this.#minutes.get(at);
    if (!tenants) {
      tenants = new Map<string, MinuteCallStats>();
      this.#minutes.set(at, tenants);
      for (const expired of [...this.#minutes.keys()].slice(0, -MAX_MINUTES)) this.#minutes.delete(expired);
    }
    const minute = tenants.get(tenant) ?? { tenant, at, calls: 0, errors: 0, totalMs: 0 };
    tenants.set(tenant, minute);
    minute.calls++;
    minute.errors += Number(!succeeded);
    minute.totalMs += durationMs;
  }

  list(): MinuteCallStats[] {
    return [...this.#minutes.values()].flatMap((tenants) => [...tenants.values()]);
  }
}
