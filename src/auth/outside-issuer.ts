import { setTimeout as sleep } from 'node:timers/promises';
import { createLocalJWKSet, errors, type JWTVerifyGetKey } from 'jose';
import { z } from 'zod';
import { messageOf } from '../errors.ts';
import type { Log } from '../telemetry/log.ts';
import { shared } from '../waiting.ts';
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
const FETCH_MS = 5000;
const REFRESH_AFTER_MS = 5 * 60_000;
/** However many tokens name unknown keys, the provider is asked no more often than this. */
const COOLDOWN_MS = 2000;
/** How long keys go on serving while the provider is down. */
const KEEP_MS = 24 * 3_600_000;

const metadata = z.object({ issuer: z.string(), jwks_uri: z.url() });
const keySet = z.object({ keys: z.array(z.looseObject({ kty: z.string() })) });

export interface OutsideIssuerSettings {
  issuer: string;
  audience: string;
  adminAudience?: string;
  jwksUrl: string | undefined;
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
    if (Date.now() - (this.#keys?.fetchedAt ?? 0) > REFRESH_AFTER_MS) void this.#refresh();
    const known = await this.#lookUp(token);
    if (known) return known;
    await this.#refresh();
    const key = await this.#lookUp(token);
    if (key) return key;
    if (this.#attempt.failed) {
      throw new AuthError(
        'issuer_unavailable',
        'The identity provider does not answer, so the token cannot be checked.',
      );
    }
    throw new errors.JWKSNoMatchingKey();
  }

  async #lookUp(token: Parameters<JWTVerifyGetKey>) {
    if (!this.#keys || Date.now() - this.#keys.fetchedAt > KEEP_MS) return undefined;
    try {
      return await this.#keys.find(...token);
    } catch (error) {
      if (error instanceof errors.JWKSNoMatchingKey) return undefined;
      throw error;
    }
  }

  readonly #refresh = shared(async () => {
    const early = this.#attempt.at + COOLDOWN_MS - Date.now();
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

export async function fetchIssuerKeys({
  issuer,
  jwksUrl,
}: Pick<OutsideIssuerSettings, 'issuer' | 'jwksUrl'>) {
  return keySet.parse(await fetchJson(jwksUrl ?? (await discover(issuer))));
}

async function fetchJson(url: string): Promise<unknown> {
  const response = await fetch(url, { signal: AbortSignal.timeout(FETCH_MS), redirect: 'error' }).catch(
    (error: unknown) => {
      throw new Error(`${url}: ${messageOf(error instanceof Error && error.cause ? error.cause : error)}`);
    },
  );
  if (response.ok) return response.json();
  await response.body?.cancel();
  throw new Error(`${url} answered ${response.status}`);
}

/** OpenID Connect appends its path to the issuer's; RFC 8414 puts its own first. */
async function discover(issuer: string): Promise<string> {
  const { origin, pathname } = new URL(issuer);
  const path = pathname.replace(/\/$/, '');
  const found = metadata.parse(
    await fetchJson(`${origin}${path}/.well-known/openid-configuration`).catch(() =>
      fetchJson(`${origin}/.well-known/oauth-authorization-server${path}`),
    ),
  );
  if (found.issuer !== issuer)
    throw new Error(`the provider calls itself ${found.issuer}: give that as --issuer`);
  if (issuer.startsWith('https:') && !found.jwks_uri.startsWith('https:'))
    throw new Error('its keys are not on HTTPS');
  return found.jwks_uri;
}
