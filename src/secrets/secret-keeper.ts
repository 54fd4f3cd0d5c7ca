import { LRUCache } from 'lru-cache';
import { Refusal, WarroomError } from '../errors.ts';
import type { Secrets } from '../policy/references.ts';
import { settlesWithin } from '../waiting.ts';
import { formsOf } from '../wire/mask.ts';
import { Redactor } from './redactor.ts';
import type { Vault } from './vault.ts';

/** If a room's policy references no vault secret, the tenant's secrets are refreshed at most this often. */
const UNNAMED_FRESH_MS = 5000;
/** Bounds the wait for a refresh, so that a hung store does not block the calls that watch or cancel operations. */
const REFRESH_WAIT_MS = 1000;
/** How many replaced values are still redacted, because they may remain in a room's files and output. */
const REMEMBERED = 256;

/** Caches the secret values that have been read from one tenant's vault. */
class KnownSecrets {
  /** Maps each secret's name to its current value. */
  readonly current = new Map<string, string>();
  /** Maps each replaced value to the name of its secret, oldest first. */
  readonly replaced = new Map<string, string>();
  /** Maps each secret's name to the version that was last read. It is `undefined` until a refresh has succeeded. */
  versions: Map<string, string> | undefined;
  refreshedAt = -Infinity;
  refreshing: Promise<void> | undefined;
  /** Every call needs the encodings, so they are cached until a value changes. */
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

  /** Returns the encodings of all current and replaced vault values, and of the values that the policy itself holds. */
  formsWith(policy: Secrets): string[] {
    const forms =
      this.#forms.get(policy) ??
      formsOf([...policy.values, ...this.current.values(), ...this.replaced.keys()]);
    this.#forms.set(policy, forms);
    return forms;
  }

  /** Returns the encodings of the values in `secrets`, and of the vault secrets that it names, current or replaced. */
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

/**
 * Selects the secrets to redact: the tenant's secrets in the vault, and those that the room's policy reads from
 * environment variables and files.
 */
export interface SecretScope {
  tenant: string;
  policy: { secrets: Secrets };
}

function vaultUnreadable(cause: unknown): Refusal {
  const options = { cause, retryAfterSeconds: 5 };
  return new Refusal('store_unavailable', 'The vault cannot be read right now. Try again shortly.', options);
}

/** Resolves the secrets that calls need, and creates the redactors for everything that the gateway sends a tenant. */
export class SecretKeeper {
  readonly #known = new LRUCache<string, KnownSecrets>({ max: 10_000 });

  constructor(private readonly vault: Vault) {}

  /** Reads the secrets from the vault, bypassing the cache. Throws a `Refusal` if any is missing or unreadable. */
  async resolve(tenant: string, names: string[]): Promise<ReadonlyMap<string, string>> {
    if (names.length === 0) return NONE;
    const values = await this.vault.read(tenant, names).catch((cause: unknown) => {
      if (!(cause instanceof WarroomError)) throw vaultUnreadable(cause);
      throw new Refusal('secret_unavailable', `${cause.message} The operator must fix that.`);
    });
    this.#of(tenant).learn(values);
    const missing = names.find((name) => !values.has(name));
    if (missing === undefined) return values;
    const mend = `The operator sets it with "warroom secret set ${missing} --tenant ${tenant}".`;
    throw new Refusal('secret_unavailable', `The tenant has no secret ${missing}. ${mend}`);
  }

  /**
   * Refreshes the cache with all changes in the tenant's vault, even to secrets that this policy does not reference,
   * and returns a redactor. While the store is unavailable, the cached values are used. Throws a `Refusal` if the
   * policy references vault secrets and the vault has never been read, because they could not be redacted.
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

  /** Returns a redactor for the cached values. Call `loadRedactor` first, once per request, to refresh them. */
  redactor({ tenant, policy }: SecretScope): Redactor {
    const known = this.#of(tenant);
    return new Redactor(() => known.formsWith(policy.secrets));
  }

  /** Returns the encodings of only the given secrets, using the cached vault values. */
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
        // Skip a secret that cannot be decrypted, because no room can receive it. The next refresh tries it again.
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
