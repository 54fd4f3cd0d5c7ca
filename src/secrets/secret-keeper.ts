import { LRUCache } from 'lru-cache';
import { Refusal, WarroomError } from '../errors.ts';
import type { Secrets } from '../policy/references.ts';
import { settlesWithin } from '../waiting.ts';
import { formsOf } from '../wire/mask.ts';
import { Redactor } from './redactor.ts';
import type { Vault } from './vault.ts';

/** Where a room's policy names no secret of the vault, the tenant's are looked up only this often. */
const UNNAMED_FRESH_MS = 5000;
/** A store that hangs must not hold up the calls that watch or cancel operations. */
const REFRESH_WAIT_MS = 1000;
/** A value that has been replaced may still be in a room's files and output. */
const REMEMBERED = 256;

/** What a tenant's vault has given. */
class KnownSecrets {
  /** By name. */
  readonly current = new Map<string, string>();
  /** Each value with its name, the oldest first. */
  readonly replaced = new Map<string, string>();
  /** By name, the versions that have been read. Undefined until the vault has answered once. */
  versions: Map<string, string> | undefined;
  refreshedAt = -Infinity;
  refreshing: Promise<void> | undefined;
  /** Every call asks for these, so they are kept until a value changes. */
  #forms = new WeakMap<Secrets, string[]>();
  #namedForms = new WeakMap<Secrets, string[]>();

  learn(values: Map<string, string>): void {
    for (const [name, value] of values) {
      const before = this.current.get(name);
      if (before === value) continue;
      this.current.set(name, value);
      this.replaced.delete(value);
      if (before !== undefined) this.replaced.set(before, name);
      this.#forms = new WeakMap();
      this.#namedForms = new WeakMap();
    }
    for (const oldest of [...this.replaced.keys()].slice(0, -REMEMBERED)) this.replaced.delete(oldest);
  }

  /** Of all these values, and of those that the policy itself holds. */
  formsWith(policy: Secrets): string[] {
    const forms =
      this.#forms.get(policy) ??
      formsOf([...policy.values, ...this.current.values(), ...this.replaced.keys()]);
    this.#forms.set(policy, forms);
    return forms;
  }

  namedForms(secrets: Secrets): string[] {
    const { values, vault } = secrets;
    const forms =
      this.#namedForms.get(secrets) ??
      formsOf([
        ...values,
        ...vault.flatMap((name) => this.current.get(name) ?? []),
        ...[...this.replaced].flatMap(([value, name]) => (vault.includes(name) ? value : [])),
      ]);
    this.#namedForms.set(secrets, forms);
    return forms;
  }
}

/** Whose secrets: a tenant's in the vault, and those that its room's policy takes from variables and files. */
export interface SecretScope {
  tenant: string;
  policy: { secrets: Secrets };
}

function vaultUnreadable(cause: unknown): Refusal {
  const options = { cause, retryAfterSeconds: 5 };
  return new Refusal('store_unavailable', 'The vault cannot be read just now. Try again shortly.', options);
}

/** Gives calls their secrets, and knows what to redact in all that leaves the gateway for a tenant. */
export class SecretKeeper {
  readonly #known = new LRUCache<string, KnownSecrets>({ max: 10_000 });

  constructor(private readonly vault: Vault) {}

  /** Asks the vault now. Throws a `Refusal` unless the tenant has them all. */
  async resolve(tenant: string, names: string[]): Promise<ReadonlyMap<string, string>> {
    if (names.length === 0) return NONE;
    const values = await this.vault.read(tenant, names).catch((cause: unknown) => {
      if (!(cause instanceof WarroomError)) throw vaultUnreadable(cause);
      throw new Refusal('secret_unavailable', `${cause.message} The operator must mend that.`);
    });
    this.#of(tenant).learn(values);
    const missing = names.find((name) => !values.has(name));
    if (missing === undefined) return values;
    const mend = `The operator sets it with "warroom secret set ${missing} --tenant ${tenant}".`;
    throw new Refusal('secret_unavailable', `The tenant has no secret ${missing}. ${mend}`);
  }

  /**
   * Reads what has changed in the tenant's vault, whichever room's policy names it. While the store is away the
   * known values serve. Throws a `Refusal` where the policy names some and none are known, since nothing could be redacted.
   */
  async loadRedactor(scope: SecretScope): Promise<Redactor> {
    const known = this.#of(scope.tenant);
    const usesVault = scope.policy.secrets.vault.length > 0;
    if (usesVault || performance.now() - known.refreshedAt > UNNAMED_FRESH_MS) {
      known.refreshedAt = performance.now();
      known.refreshing ??= this.#refresh(scope.tenant, known).finally(() => (known.refreshing = undefined));
      if (usesVault && !known.versions)
        await known.refreshing.catch((cause) => Promise.reject(vaultUnreadable(cause)));
      else await settlesWithin(known.refreshing, REFRESH_WAIT_MS);
    }
    return this.redactor(scope);
  }

  /** For the values that are known. Call `loadRedactor` first, once for each request. */
  redactor({ tenant, policy }: SecretScope): Redactor {
    const known = this.#of(tenant);
    return new Redactor(() => known.formsWith(policy.secrets));
  }

  /** The forms of these secrets and of no others, as the vault has given them. */
  namedForms(tenant: string, secrets: Secrets): string[] {
    return this.#of(tenant).namedForms(secrets);
  }

  async #refresh(tenant: string, known: KnownSecrets): Promise<void> {
    const versions = await this.vault.versions(tenant);
    for (const [name, version] of versions) {
      if (known.versions?.get(name) === version) continue;
      try {
        known.learn(await this.vault.read(tenant, [name]));
      } catch (error) {
        // One that cannot be decrypted is given to no room, and is tried again the next time.
        if (!(error instanceof WarroomError)) throw error;
        versions.delete(name);
      }
    }
    known.versions = versions;
  }

  #of(tenant: string): KnownSecrets {
    const known = this.#known.get(tenant) ?? new KnownSecrets();
    this.#known.set(tenant, known);
    return known;
  }
}

const NONE = new Map<string, string>();
