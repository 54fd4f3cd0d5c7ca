import { setTimeout as sleep } from 'node:timers/promises';
import { createLocalJWKSet, errors, type JWTVerifyGetKey } from 'jose';
import { messageOf } from '../errors.ts';
import type { Log } from '../telemetry/log.ts';
import { settlesWithin, shared } from '../waiting.ts';
import { fetchIssuerKeys, type KeySource } from './discovery.ts';
import { AuthError, type ClaimPaths } from './principal.ts';
import type { Trust } from './verifier.ts';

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
const WAIT_AFTER_MS = REFRESH_AFTER_MS + 30_000;
/** The longest that a slow provider can delay a token whose key is already cached. */
const WAIT_MS = 5000;
/** The minimum time between fetches, however many tokens name unknown keys. */
const COOLDOWN_MS = 2000;
/** How long cached keys stay in use while the provider is down. */
const KEEP_MS = 24 * 3_600_000;

/**
 * Returns the time since `time` by the wall clock, which includes time that the machine was suspended. The result is
 * an absolute value, so that setting the clock back does not make old keys look fresh.
 */
const ageOf = (time = -Infinity) => Math.abs(Date.now() - time);

/** The settings for an external OpenID Connect or OAuth identity provider. */
export interface OutsideIssuerSettings extends KeySource {
  audience: string;
  adminAudience?: string;
  claims: ClaimPaths;
}

/** Returns the configuration with which a `TokenVerifier` accepts an external identity provider's tokens. */
export function trustOutsideIssuer(settings: OutsideIssuerSettings, log: Log): Trust {
  const { issuer, audience, adminAudience, claims } = settings;
  const keys = new ProviderKeys(settings, log);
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
class ProviderKeys {
  #keys: { find: JWTVerifyGetKey; fetchedAt: number } | undefined;
  #attempt = { at: -Infinity, failed: false };

  constructor(
    private readonly settings: OutsideIssuerSettings,
    private readonly log: Log,
  ) {}

  /** Returns the key for a token. If no cached key matches, it fetches the keys again before it throws. */
  async find(...token: Parameters<JWTVerifyGetKey>): Promise<Awaited<ReturnType<JWTVerifyGetKey>>> {
    // After an idle period, the provider may have withdrawn the cached keys hours ago, so wait for a refresh.
    const overdue = ageOf(this.#attempt.at) > WAIT_AFTER_MS ? this.#refresh() : undefined;
    if (overdue) await settlesWithin(overdue, WAIT_MS);
    else if (ageOf(this.#keys?.fetchedAt) > REFRESH_AFTER_MS) void this.#refresh();
    const known = await this.#lookUp(token);
    if (known) return known;
    await (overdue ?? this.#refresh());
    const key = await this.#lookUp(token);
    if (key) return key;
    this.#assertAnswered();
    throw new errors.JWKSNoMatchingKey();
  }

  async renew(): Promise<void> {
    await this.#refresh();
    this.#assertAnswered();
  }

  #assertAnswered(): void {
    if (this.#attempt.failed) {
      throw new AuthError(
        'issuer_unavailable',
        'The identity provider is not responding, so the token cannot be checked.',
      );
    }
  }

  async #lookUp(token: Parameters<JWTVerifyGetKey>) {
    if (!this.#keys || ageOf(this.#keys.fetchedAt) > KEEP_MS) return undefined;
    try {
      return await this.#keys.find(...token);
    } catch (error) {
      if (error instanceof errors.JWKSNoMatchingKey) return undefined;
      throw error;
    }
  }

  readonly #refresh = shared(async () => {
    const early = COOLDOWN_MS - ageOf(this.#attempt.at);
    if (early > 0 && this.#attempt.failed) return;
    // Wait out the cooldown instead of skipping the fetch, because the token's key may be newer than the last fetch.
    if (early > 0) await sleep(early);
    try {
      this.#keys = { find: createLocalJWKSet(await fetchIssuerKeys(this.settings)), fetchedAt: Date.now() };
      this.#attempt = { at: Date.now(), failed: false };
    } catch (error) {
      this.#attempt = { at: Date.now(), failed: true };
      this.log.warn({ cause: messageOf(error) }, 'cannot fetch the identity provider’s keys');
    }
  });
}
