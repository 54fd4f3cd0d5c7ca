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

export interface KeySource {
  issuer: string;
  jwksUrl: string | undefined;
}

/** Leaves out keys that cannot be used (RFC 7517, section 5): jose would stop at one, before it has tried the next. */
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
    throw new Error(`the provider calls itself ${found.issuer}: give that as --issuer`);
  if (issuer.startsWith('https:') && !found.jwks_uri.startsWith('https:'))
    throw new Error('its keys are not on HTTPS');
  return found.jwks_uri;
}

/** OpenID Connect appends its path to the issuer's. RFC 8414 puts its own first, and lets OpenID's stand there too. */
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
    if (data === undefined) throw new Error('it is not the document that belongs there');
    return data;
  } catch (cause) {
    throw new Error(`${url}: ${whyFetchFailed(cause)}`, { cause });
  }
}

async function textOf(response: Response): Promise<string> {
  if (!response.ok || !response.body) {
    await response.body?.cancel();
    throw new Error(`it answered ${response.status}`);
  }
  const bytes = await bodyUpTo(MAX_BYTES, response);
  if (!bytes) throw new Error('it has more than 1 MiB');
  return new TextDecoder().decode(bytes);
}
