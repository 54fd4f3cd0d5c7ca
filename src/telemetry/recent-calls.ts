const MINUTES = 60;

export interface Minute {
  tenant: string;
  /** Its start, in milliseconds since 1970. */
  at: number;
  calls: number;
  /** Those that did not succeed. */
  errors: number;
  totalMs: number;
}

/** The last hour's calls by tenant and minute, for the console. Prometheus is for anything longer. */
export class RecentCalls {
  readonly #minutes = new Map<number, Map<string, Minute>>();

  add(tenant: string, succeeded: boolean, durationMs: number): void {
    const at = Date.now() - (Date.now() % 60_000);
    let tenants = this.#minutes.get(at);
    if (!tenants) {
      this.#minutes.set(at, (tenants = new Map<string, Minute>()));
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
