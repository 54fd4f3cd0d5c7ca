import { LRUCache } from 'lru-cache';
import { Refusal, WarroomError } from '../errors.ts';
import type { Secrets } from '../policy/references.ts';
import { formsOf, MASK } from '../wire/mask.ts';
import type { Vault } from './vault.ts';

/** How long a tenant's values serve for masking before the vault is asked again. */
const FRESH_MS = 5000;
/** A value that has been replaced may still be in a room's files and output. */
const REMEMBERED = 256;

/** Replaces whole secrets in any value. */
export interface Mask {
  <T>(value: T): T;
  /** What it replaces. */
  forms?: string[];
}
export const NO_MASK: Mask = (value) => value;

export function maskFor(secrets: Iterable<string>): Mask {
  const forms = formsOf(secrets);
  const mask = (value: unknown): unknown => {
    if (typeof value === 'string') return forms.reduce((text, form) => text.replaceAll(form, MASK), value);
    if (typeof value !== 'object' || value === null) return value;
    return Array.isArray(value)
      ? value.map(mask)
      : Object.fromEntries(Object.entries(value).map(([key, each]) => [mask(key), mask(each)]));
  };
  // The cast is safe: only the text of strings changes.
  return forms.length === 0 ? NO_MASK : Object.assign(mask as Mask, { forms });
}

/** Gives calls their secrets, and knows what to mask in all that leaves the gateway for a tenant. */
export class SecretKeeper {
  readonly #seen = new LRUCache<
    string,
    { values: Map<string, string>; askedAt: number; asking?: Promise<unknown> }
  >({
    max: 10_000,
  });

  constructor(private readonly vault: Vault) {}

  /** Asks the vault now. Throws a `Refusal` unless the tenant has them all. */
  async resolve(tenant: string, names: string[]): Promise<ReadonlyMap<string, string>> {
    if (names.length === 0) return NONE;
    const values = await this.#read(tenant, names).catch((cause: unknown) => {
      if (cause instanceof WarroomError)
        throw new Refusal('secret_unavailable', `${cause.message} The operator must mend that.`);
      throw new Refusal('store_unavailable', 'The vault cannot be read just now. Try again shortly.', {
        cause,
        retryAfterSeconds: 5,
      });
    });
    const missing = names.find((name) => !values.has(name));
    if (missing === undefined) return values;
    const mend = `The operator sets it with "warroom secret set ${missing} --tenant ${tenant}".`;
    throw new Refusal('secret_unavailable', `The tenant has no secret ${missing}. ${mend}`);
  }

  /** For every secret that the tenant's policy names. */
  async maskFor(tenant: string, { values, vault }: Secrets): Promise<Mask> {
    if (vault.length === 0) return maskFor(values);
    const seen = this.#of(tenant);
    if (performance.now() - seen.askedAt > FRESH_MS) {
      seen.askedAt = performance.now();
      seen.asking = Promise.allSettled(vault.map((name) => this.#read(tenant, [name])));
    }
    await seen.asking;
    return maskFor([...values, ...seen.values.keys()]);
  }

  /** Of some secrets only, as they were last read. */
  formsFor(tenant: string, { values, vault }: Secrets): string[] {
    const seen = vault.length > 0 ? [...this.#of(tenant).values] : [];
    return formsOf([...values, ...seen.flatMap(([value, name]) => (vault.includes(name) ? value : []))]);
  }

  async #read(tenant: string, names: string[]): Promise<Map<string, string>> {
    const found = await this.vault.read(tenant, names);
    const { values } = this.#of(tenant);
    for (const [name, value] of found) {
      values.delete(value);
      values.set(value, name);
    }
    for (const oldest of [...values.keys()].slice(0, -REMEMBERED)) values.delete(oldest);
    return found;
  }

  #of(tenant: string) {
    const seen = this.#seen.get(tenant) ?? { values: new Map<string, string>(), askedAt: -Infinity };
    this.#seen.set(tenant, seen);
    return seen;
  }
}

const NONE = new Map<string, string>();
