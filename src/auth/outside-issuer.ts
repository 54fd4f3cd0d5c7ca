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
const REFRESH_AFTER_MS = 5 * 60_000;
/** While tokens keep coming, the provider has been asked well before this. */
const WAIT_AFTER_MS = REFRESH_AFTER_MS + 30_000;
/** A provider that is slower holds up no token whose key is known. */
const WAIT_MS = 5000;
/** However many tokens name unknown keys, the provider is asked no more often than this. */
const COOLDOWN_MS = 2000;
/** How long keys go on serving while the provider is down. */
const KEEP_MS = 24 * 3_600_000;

/** By the wall clock, which counts the time that a machine slept. One that was set back must not make keys young. */
const ageOf = (time = -Infinity) => Math.abs(Date.now() - time);

export interface OutsideIssuerSettings extends KeySource {
  audience: string;
  adminAudience?: string;
  claims: ClaimPaths;
}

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

/** jose's remote key set forgets its keys when a refresh fails. This one keeps them. */
class ProviderKeys {
  #keys: { find: JWTVerifyGetKey; fetchedAt: number } | undefined;
  #attempt = { at: -Infinity, failed: false };

  constructor(
    private readonly settings: OutsideIssuerSettings,
    private readonly log: Log,
  ) {}

  async find(...token: Parameters<JWTVerifyGetKey>): Promise<Awaited<ReturnType<JWTVerifyGetKey>>> {
    // After a quiet time, the keys at hand may have been withdrawn hours ago.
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
        'The identity provider does not answer, so the token cannot be checked.',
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
    // The token may be the first of a key that is newer than the last fetch, so it waits for the next.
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
