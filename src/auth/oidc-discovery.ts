import { createPublicKey } from 'node:crypto';
import type { JSONWebKeySet, JWK } from 'jose';
import { z } from 'zod';
import { getErrorMessage } from '../errors.ts';
import { readLimitedBody, describeFetchError } from '../util/fetch.ts';

const FETCH_TIMEOUT_MS = 5000;
const MAX_RESPONSE_BYTES = 1024 * 1024;
const MIN_RSA_BITS = 2048;

const metadataSchema = z.object({ issuer: z.string(), jwks_uri: z.url() });
const keySetSchema = z.object({ keys: z.array(z.unknown()) });
const publicKeySchema = z.looseObject({ kty: z.string(), d: z.never().optional() });

/** Says where to find an identity provider's public keys. */
export interface IssuerKeySource {
  issuer: string;
  /** The URL of the key set. If it is `undefined`, it is read from the issuer's discovery document. */
  jwksUrl: string | undefined;
}

/**
 * Fetches the provider's public keys. Omits keys that cannot be used (RFC 7517, section 5), because jose would fail
 * on such a key without trying the next one.
 */
export async function fetchIssuerKeys({ issuer, jwksUrl }: IssuerKeySource): Promise<JSONWebKeySet> {
  const { keys } = await fetchJson(jwksUrl ?? (await discoverJwksUrl(issuer)), keySetSchema);
  return { keys: keys.filter(isUsableKey) };
}

function isUsableKey(entry: unknown): entry is JWK {
  try {
    const { asymmetricKeyDetails } = createPublicKey({ key: publicKeySchema.parse(entry), format: 'jwk' });
    return (asymmetricKeyDetails?.modulusLength ?? MIN_RSA_BITS) >= MIN_RSA_BITS;
  } catch {
    return false;
  }
}

async function discoverJwksUrl(issuer: string): Promise<string> {
  const metadata = await fetchMetadata(issuer);
  if (metadata.issuer !== issuer)
    throw new Error(`the provider reports its issuer as ${metadata.issuer}: pass that as --issuer`);
  if (issuer.startsWith('https:') && !metadata.jwks_uri.startsWith('https:'))
    throw new Error('the provider’s jwks_uri does not use HTTPS');
  return metadata.jwks_uri;
}

/**
 * Fetches the issuer's discovery document from the first well-known URL that serves one. OpenID Connect puts its
 * well-known path after the issuer's path. RFC 8414 puts its own before it, and allows OpenID Connect's there too.
 */
async function fetchMetadata(issuer: string): Promise<z.infer<typeof metadataSchema>> {
  const { origin, pathname } = new URL(issuer);
  const path = pathname.replace(/\/$/, '');
  const failures: string[] = [];
  for (const wellKnownPath of new Set([
    `${path}/.well-known/openid-configuration`,
    `/.well-known/oauth-authorization-server${path}`,
    `/.well-known/openid-configuration${path}`,
  ])) {
    try {
      return await fetchJson(origin + wellKnownPath, metadataSchema);
    } catch (error) {
      failures.push(getErrorMessage(error));
    }
  }
  throw new Error(failures.join('; '));
}

async function fetchJson<T>(url: string, schema: z.ZodType<T>): Promise<T> {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(FETCH_TIMEOUT_MS), redirect: 'error' });
    const { data } = schema.safeParse(JSON.parse(await readResponseText(response)));
    if (data === undefined) throw new Error('the response is not the expected JSON document');
    return data;
  } catch (cause) {
    throw new Error(`${url}: ${describeFetchError(cause)}`, { cause });
  }
}

async function readResponseText(response: Response): Promise<string> {
  if (!response.ok || !response.body) {
    await response.body?.cancel();
    throw new Error(`the response has status ${response.status}`);
  }
  const bytes = await readLimitedBody(MAX_RESPONSE_BYTES, response);
  if (!bytes) throw new Error('the response has more than 1 MiB');
  return new TextDecoder().decode(bytes);
}
