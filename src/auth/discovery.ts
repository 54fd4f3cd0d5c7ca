import { createPublicKey } from 'node:crypto';
import type { JSONWebKeySet, JWK } from 'jose';
import { z } from 'zod';
import { messageOf } from '../errors.ts';
import { bodyUpTo, whyFetchFailed } from '../fetching.ts';

const FETCH_MS = 5000;
const MAX_BYTES = 1024 * 1024;
const MIN_RSA_BITS = 2048;

const metadata = z.object({ issuer: z.string(), jwks_uri: z.url() });
const keySet = z.object({ keys: z.array(z.unknown()) });
const publicKey = z.looseObject({ kty: z.string(), d: z.never().optional() });

/** Says where to find an identity provider's public keys. */
export interface KeySource {
  issuer: string;
  /** The URL of the key set. If it is `undefined`, it is read from the issuer's discovery document. */
  jwksUrl: string | undefined;
}

/**
 * Fetches the provider's public keys. Omits keys that cannot be used (RFC 7517, section 5), because jose would fail
 * on such a key without trying the next one.
 */
export async function fetchIssuerKeys({ issuer, jwksUrl }: KeySource): Promise<JSONWebKeySet> {
  const { keys } = await fetchJson(jwksUrl ?? (await discover(issuer)), keySet);
  return { keys: keys.filter(isUsable) };
}

function isUsable(entry: unknown): entry is JWK {
  try {
    const { asymmetricKeyDetails } = createPublicKey({ key: publicKey.parse(entry), format: 'jwk' });
    return (asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS) >= MIN_RSA_BITS;
  } catch {
    return false;
  }
}

async function discover(issuer: string): Promise<string> {
  const found = await metadataOf(issuer);
  if (found.issuer !== issuer)
    throw new Error(`the provider reports its issuer as ${found.issuer}: pass that as --issuer`);
  if (issuer.startsWith('https:') && !found.jwks_uri.startsWith('https:'))
    throw new Error('the provider’s jwks_uri does not use HTTPS');
  return found.jwks_uri;
}

/**
 * Fetches the issuer's discovery document from the first well-known URL that serves one. OpenID Connect puts its
 * well-known path after the issuer's path. RFC 8414 puts its own before it, and allows OpenID Connect's there too.
 */
async function metadataOf(issuer: string): Promise<z.infer<typeof metadata>> {
  const { origin, pathname } = new URL(issuer);
  const path = pathname.replace(/\/$/, '');
  const failures: string[] = [];
  for (const place of new Set([
    `${path}/.well-known/openid-configuration`,
    `/.well-known/oauth-authorization-server${path}`,
    `/.well-known/openid-configuration${path}`,
  ])) {
    try {
      return await fetchJson(origin + place, metadata);
    } catch (error) {
      failures.push(messageOf(error));
    }
  }
  throw new Error(failures.join('; '));
}

async function fetchJson<T>(url: string, schema: z.ZodType<T>): Promise<T> {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(FETCH_MS), redirect: 'error' });
    const { data } = schema.safeParse(JSON.parse(await textOf(response)));
    if (data === undefined) throw new Error('the response is not the expected JSON document');
    return data;
  } catch (cause) {
    throw new Error(`${url}: ${whyFetchFailed(cause)}`, { cause });
  }
}

async function textOf(response: Response): Promise<string> {
  if (!response.ok || !response.body) {
    await response.body?.cancel();
    throw new Error(`the response has status ${response.status}`);
  }
  const bytes = await bodyUpTo(MAX_BYTES, response);
  if (!bytes) throw new Error('the response has more than 1 MiB');
  return new TextDecoder().decode(bytes);
}
