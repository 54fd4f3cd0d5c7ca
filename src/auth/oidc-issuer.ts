import { setTimeout as sleep } from 'node:timers/promises';
import { createLocalJWKSet, errors, type JWTVerifyGetKey } from 'jose';
import { getErrorMessage } from '../errors.ts';
import type { Log } from '../telemetry/log.ts';
import { settlesWithin, singleFlight } from '../util/async.ts';
import { fetchIssuerKeys, type IssuerKeySource } from './oidc-discovery.ts';
import { AuthError, type ClaimPaths } from './principal.ts';
import type { IssuerConfig } from './token-verifier.ts';

const ALGORITHMS = [
  'RS256',
  'RS384',
  'RS512',
  'PS256',
  'PS384',
  'PS512',
  'ES256',
  'ES384',
  'ES512',
  'EdDSA',
  'Ed25519',
];
/** Keys that are older than this are refreshed in the background. */
const REFRESH_AFTER_MS = 5 * 60_000;
/**
 * If the last fetch is older than this, a token waits for a refresh. With steady traffic that does not happen,
 * because the background refresh comes first.
 */
const BLOCKING_REFRESH_AFTER_MS = REFRESH_AFTER_MS + 30_000;
/** The longest that a slow provider can delay a token whose key is already cached. */
const MAX_REFRESH_WAIT_MS = 5000;
/** The minimum time between fetches, however many tokens name unknown keys. */
const COOLDOWN_MS = 2000;
/** How long cached keys stay in use while the provider is down. */
const MAX_KEY_AGE_MS = 24 * 3_600_000;

/**
 * Returns the time since `time` by the wall clock, which includes time that the machine was suspended. The result is
 * an absolute value, so that setting the clock back does not make old keys look fresh.
 */
const msSince = (time = -Infinity) => Math.abs(Date.now() - time);

/** The settings for an external OpenID Connect or OAuth identity provider. */
export interface OidcIssuerSettings extends IssuerKeySource {
  audience: string;
  adminAudience?: string;
  claims: ClaimPaths;
}

/** Returns the configuration with which a `TokenVerifier` accepts an external identity provider's tokens. */
export function createOidcIssuerConfig(settings: OidcIssuerSettings, log: Log): IssuerConfig {
  const { issuer, audience, adminAudience, claims } = settings;
  const keys = new ProviderKeyCache(settings, log);
  return {
    issuer,
    audience,
    adminAudience,
    claims,
    algorithms: ALGORITHMS,
    getKey: (...token) => keys.find(...token),
    renewKeys: () => keys.renew(),
  };
}

/** Caches the provider's public keys. Unlike jose's remote key set, it keeps them when a refresh fails. */
class ProviderKeyCache {
  #keys: { find: JWTVerifyGetKey; fetchedAt: number } | undefined;
  #lastFetch = { at: -Infinity, failed: false };

  constructor(
    private readonly settings: OidcIssuerSettings,
    private readonly log: Log,
  ) {}

  /** Returns the key for a token. If no cached key matches, it fetches the keys again before it throws. */
  async find(...token: Parameters<JWTVerifyGetKey>): Promise<Awaited<ReturnType<JWTVerifyGetKey>>> {
    // After an idle period, the provider may have withdrawn the cached keys hours ago, so wait for a refresh.
    const blockingRefresh =
      msSince(this.#lastFetch.at) > BLOCKING_REFRESH_AFTER_MS ? this.#refresh() : undefined;
    if (blockingRefresh) await settlesWithin(blockingRefresh, MAX_REFRESH_WAIT_MS);
    else if (msSince(this.#keys?.fetchedAt) > REFRESH_AFTER_MS) void this.#refresh();
    const cachedKey = await this.#findCached(token);
    if (cachedKey) return cachedKey;
    await (blockingRefresh ?? this.#refresh());
    const key = await this.#findCached(token);
    if (key) return key;
    this.#assertLastFetchSucceeded();
    throw new errors.JWKSNoMatchingKey();
  }

  async renew(): Promise<void> {
    await this.#refresh();
    this.#assertLastFetchSucceeded();
  }

  #assertLastFetchSucceeded(): void {
    if (this.#lastFetch.failed) {
      throw new AuthError(
        'issuer_unavailable',
        'The identity provider is not responding, so the token cannot be checked.',
      );
    }
  }

  async #findCached(token: Parameters<JWTVerifyGetKey>) {
    if (!this.#keys || msSince(this.#keys.fetchedAt) > MAX_KEY_AGE_MS) return undefined;
    try {
      return await this.#keys.find(...token);
    } catch (error) {
      if (error instanceof errors.JWKSNoMatchingKey) return undefined;
      throw error;
    }
  }

  readonly #refresh = singleFlight(async () => {
    const cooldownLeftMs = COOLDOWN_MS - msSince(this.#lastFetch.at);
    if (cooldownLeftMs > 0 && this.#lastFetch.failed) return;
    // Wait out the cooldown instead of skipping the fetch, because the token's key may be newer than the last fetch.
    if (cooldownLeftMs > 0) await sleep(cooldownLeftMs);
    try {
      this.#keys = { find: createLocalJWKSet(await fetchIssuerKeys(this.settings)), fetchedAt: Date.now() };
      this.#lastFetch = { at: Date.now(), failed: false };
    } catch (error) {
      this.#lastFetch = { at: Date.now(), failed: true };
      this.log.warn({ cause: getErrorMessage(error) }, 'cannot fetch the identity provider’s keys');
    }
  });
}
