import { LRUCache } from 'lru-cache';
import { Refusal, WarroomError } from '../errors.ts';
import type { Secrets } from '../policy/references.ts';
import { formsOf } from '../wire/mask.ts';
import { type Mask, maskOf } from './mask.ts';
import type { Vault } from './vault.ts';

/** How long a tenant's values serve for masking before the vault is asked again. */
const FRESH_MS = 5000;
/** A value that has been replaced may still be in a room's files and output. */
const REMEMBERED = 256;

/** What is made of a set of secrets is kept, since every call asks for it. */
const nothingMade = () => ({
  masks: new WeakMap<Secrets, { forms: string[]; mask: Mask }>(),
  named: new WeakMap<Secrets, string[]>(),
});

/** What a tenant's vault has given. */
interface Seen {
  /** By name. */
  current: Map<string, string>;
  /** Each value with its name, the oldest first. */
  replaced: Map<string, string>;
  made: ReturnType<typeof nothingMade>;
  askedAt: number;
  asking?: Promise<unknown>;
}

const nothingSeen = (): Seen => ({
  current: new Map(),
  replaced: new Map(),
  made: nothingMade(),
  askedAt: -Infinity,
});

/** Gives calls their secrets, and knows what to mask in all that leaves the gateway for a tenant. */
export class SecretKeeper {
  readonly #seen = new LRUCache<string, Seen>({ max: 10_000 });
  readonly #withoutVault: Seen = nothingSeen();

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
  async maskFor(tenant: string, secrets: Secrets): Promise<Mask> {
    if (secrets.vault.length > 0) {
      const seen = this.#of(tenant);
      if (performance.now() - seen.askedAt > FRESH_MS) {
        seen.askedAt = performance.now();
        seen.asking = Promise.allSettled(secrets.vault.map((name) => this.#read(tenant, [name])));
      }
      await seen.asking;
    }
    return this.#masking(tenant, secrets).mask;
  }

  /** What that mask looks for, as the vault last gave it. */
  maskedForms(tenant: string, secrets: Secrets): string[] {
    return this.#masking(tenant, secrets).forms;
  }

  /** Of these secrets and no others that the vault has given. */
  namedForms(tenant: string, secrets: Secrets): string[] {
    const { current, replaced, made } = this.#behind(tenant, secrets);
    const read = () => [
      ...secrets.vault.flatMap((name) => current.get(name) ?? []),
      ...[...replaced].flatMap(([value, name]) => (secrets.vault.includes(name) ? value : [])),
    ];
    const forms = made.named.get(secrets) ?? formsOf([...secrets.values, ...read()]);
    made.named.set(secrets, forms);
    return forms;
  }

  #masking(tenant: string, secrets: Secrets) {
    const { current, replaced, made } = this.#behind(tenant, secrets);
    let masking = made.masks.get(secrets);
    if (!masking) {
      const forms = formsOf([...secrets.values, ...current.values(), ...replaced.keys()]);
      made.masks.set(secrets, (masking = { forms, mask: maskOf(forms) }));
    }
    return masking;
  }

  #behind(tenant: string, { vault }: Secrets) {
    return vault.length > 0 ? this.#of(tenant) : this.#withoutVault;
  }

  async #read(tenant: string, names: string[]): Promise<Map<string, string>> {
    const found = await this.vault.read(tenant, names);
    const seen = this.#of(tenant);
    const { current, replaced } = seen;
    for (const [name, value] of found) {
      const before = current.get(name);
      if (before === value) continue;
      current.set(name, value);
      replaced.delete(value);
      if (before !== undefined) replaced.set(before, name);
      seen.made = nothingMade();
    }
    for (const oldest of [...replaced.keys()].slice(0, -REMEMBERED)) replaced.delete(oldest);
    return found;
  }

  #of(tenant: string): Seen {
    const seen = this.#seen.get(tenant) ?? nothingSeen();
    this.#seen.set(tenant, seen);
    return seen;
  }
}

const NONE = new Map<string, string>();
