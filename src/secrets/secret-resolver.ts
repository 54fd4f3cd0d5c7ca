import { LRUCache } from 'lru-cache';
import { Refusal, WarroomError } from '../errors.ts';
import type { PolicySecrets } from '../policy/references/reference-resolver.ts';
import { settlesWithin } from '../util/async.ts';
import { secretEncodings } from '../wire/redaction.ts';
import { Redactor } from './redactor.ts';
import type { Vault } from './vault.ts';

/** If a room's policy references no vault secret, the tenant's secrets are refreshed at most this often. */
const UNREFERENCED_REFRESH_INTERVAL_MS = 5000;
/** Bounds the wait for a refresh, so that a hung store does not block the calls that watch or cancel operations. */
const MAX_REFRESH_WAIT_MS = 1000;
/** How many replaced values are still redacted, because they may remain in a room's files and output. */
const MAX_REPLACED_VALUES = 256;

/** Caches the secret values that have been read from one tenant's vault. */
class TenantSecretCache {
  /** Maps each secret's name to its current value. */
  readonly current = new Map<string, string>();
  /** Maps each replaced value to the name of its secret, oldest first. */
  readonly replaced = new Map<string, string>();
  /** Maps each secret's name to the version that was last read. It is `undefined` until a refresh has succeeded. */
  versions: Map<string, string> | undefined;
  refreshedAt = -Infinity;
  refreshing: Promise<void> | undefined;
  /** Every call needs the encodings, so they are cached until a value changes. */
  #allEncodings = new WeakMap<PolicySecrets, string[]>();
  #selectedEncodings = new WeakMap<PolicySecrets, string[]>();

  update(values: Map<string, string>): void {
    for (const [name, value] of values) {
      const previous = this.current.get(name);
      if (previous === value) continue;
      this.current.set(name, value);
      this.replaced.delete(value);
      if (previous !== undefined) this.replaced.set(previous, name);
      this.#allEncodings = new WeakMap();
      this.#selectedEncodings = new WeakMap();
    }
    for (const oldest of [...this.replaced.keys()].slice(0, -MAX_REPLACED_VALUES))
      this.replaced.delete(oldest);
  }

  /** Returns the encodings of all current and replaced vault values, and of the values that the policy itself holds. */
  getAllEncodings(policySecrets: PolicySecrets): string[] {
    const encodings =
      this.#allEncodings.get(policySecrets) ??
      secretEncodings([...policySecrets.values, ...this.current.values(), ...this.replaced.keys()]);
    this.#allEncodings.set(policySecrets, encodings);
    return encodings;
  }

  /** Returns the encodings of the values in `secrets`, and of the vault secrets that it names, current or replaced. */
  getSelectedEncodings(secrets: PolicySecrets): string[] {
    const { values, vault } = secrets;
    const encodings =
      this.#selectedEncodings.get(secrets) ??
      secretEncodings([
        ...values,
        ...vault.flatMap((name) => this.current.get(name) ?? []),
        ...[...this.replaced].flatMap(([value, name]) => (vault.includes(name) ? value : [])),
      ]);
    this.#selectedEncodings.set(secrets, encodings);
    return encodings;
  }
}

/**
 * Selects the secrets to redact: the tenant's secrets in the vault, and those that the room's policy reads from
 * environment variables and files.
 */
export interface SecretScope {
  tenant: string;
  policy: { secrets: PolicySecrets };
}

function vaultUnavailableRefusal(cause: unknown): Refusal {
  const options = { cause, retryAfterSeconds: 5 };
  return new Refusal('store_unavailable', 'The vault cannot be read right now. Try again shortly.', options);
}

/** Resolves the secrets that calls need, and creates the redactors for everything that the gateway sends a tenant. */
export class SecretResolver {
  readonly #caches = new LRUCache<string, TenantSecretCache>({ max: 10_000 });

  constructor(private readonly vault: Vault) {}

  /** Reads the secrets from the vault, bypassing the cache. Throws a `Refusal` if any is missing or unreadable. */
  async resolve(tenant: string, names: string[]): Promise<ReadonlyMap<string, string>> {
    if (names.length === 0) return NO_SECRETS;
    const values = await this.vault.read(tenant, names).catch((cause: unknown) => {
      if (!(cause instanceof WarroomError)) throw vaultUnavailableRefusal(cause);
      throw new Refusal('secret_unavailable', `${cause.message} The operator must fix that.`);
    });
    this.#getCache(tenant).update(values);
    const missing = names.find((name) => !values.has(name));
    if (missing === undefined) return values;
    const fix = `The operator sets it with "warroom secret set ${missing} --tenant ${tenant}".`;
    throw new Refusal('secret_unavailable', `The tenant has no secret ${missing}. ${fix}`);
  }

  /**
   * Refreshes the cache with all changes in the tenant's vault, even to secrets that this policy does not reference,
   * and returns a redactor. While the store is unavailable, the cached values are used. Throws a `Refusal` if the
   * policy references vault secrets and the vault has never been read, because they could not be redacted.
   */
  async loadRedactor(scope: SecretScope): Promise<Redactor> {
    const cache = this.#getCache(scope.tenant);
    const usesVault = scope.policy.secrets.vault.length > 0;
    if (usesVault || performance.now() - cache.refreshedAt > UNREFERENCED_REFRESH_INTERVAL_MS) {
      cache.refreshedAt = performance.now();
      cache.refreshing ??= this.#refresh(scope.tenant, cache).finally(() => (cache.refreshing = undefined));
      if (usesVault && !cache.versions)
        await cache.refreshing.catch((cause) => Promise.reject(vaultUnavailableRefusal(cause)));
      else await settlesWithin(cache.refreshing, MAX_REFRESH_WAIT_MS);
    }
    return this.getCachedRedactor(scope);
  }

  /** Returns a redactor for the cached values. Call `loadRedactor` first, once per request, to refresh them. */
  getCachedRedactor({ tenant, policy }: SecretScope): Redactor {
    const cache = this.#getCache(tenant);
    return new Redactor(() => cache.getAllEncodings(policy.secrets));
  }

  /** Returns the encodings of only the given secrets, using the cached vault values. */
  getSelectedEncodings(tenant: string, secrets: PolicySecrets): string[] {
    return this.#getCache(tenant).getSelectedEncodings(secrets);
  }

  async #refresh(tenant: string, cache: TenantSecretCache): Promise<void> {
    const versions = await this.vault.readVersions(tenant);
    for (const [name, version] of versions) {
      if (cache.versions?.get(name) === version) continue;
      try {
        cache.update(await this.vault.read(tenant, [name]));
      } catch (error) {
        // Skip a secret that cannot be decrypted, because no room can receive it. The next refresh tries it again.
        if (!(error instanceof WarroomError)) throw error;
        versions.delete(name);
      }
    }
    cache.versions = versions;
  }

  #getCache(tenant: string): TenantSecretCache {
    const cache = this.#caches.get(tenant) ?? new TenantSecretCache();
    this.#caches.set(tenant, cache);
    return cache;
  }
}

const NO_SECRETS = new Map<string, string>();
