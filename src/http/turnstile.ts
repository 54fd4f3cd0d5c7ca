/**
 * Lets each tenant begin one request for each turn of the event loop. Node would otherwise take all of a
 * busy tenant's waiting requests in a row, and the answers that another tenant waits for only after them.
 */
export class Turnstile {
  /** The tenants that have had their turn, each with its requests that wait for a later one. */
  readonly #lanes = new Map<string, (() => void)[]>();

  pass(tenant: string): Promise<void> | undefined {
    const waiting = this.#lanes.get(tenant);
    if (waiting) return new Promise((resolve) => waiting.push(resolve));
    if (this.#lanes.set(tenant, []).size === 1) setImmediate(() => this.#turn());
    return undefined;
  }

  #turn(): void {
    for (const [tenant, waiting] of this.#lanes) {
      const next = waiting.shift();
      if (next) next();
      else this.#lanes.delete(tenant);
    }
    if (this.#lanes.size > 0) setImmediate(() => this.#turn());
  }
}
