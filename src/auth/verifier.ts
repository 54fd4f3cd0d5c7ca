import { decodeProtectedHeader, errors, type JWTPayload, jwtVerify, type JWTVerifyGetKey } from 'jose';
import { LRUCache } from 'lru-cache';
import { AuthError, type Bearer, type ClaimPaths } from './principal.ts';

/** A signature costs as much as the rest of a call. This is also how long a withdrawn key can outlast its withdrawal. */
const REMEMBER_MS = 30_000;
const CLOCK_TOLERANCE_SECONDS = 5;

/** Whose tokens the gateway takes. */
export interface Trust {
  issuer: string;
  audience: string;
  /** Of operators' tokens. Without it there are none. */
  adminAudience: string | undefined;
  algorithms: string[];
  getKey: JWTVerifyGetKey;
  /** Where keys can change. Rejects if they cannot be had. */
  renewKeys?: () => Promise<void>;
  claims: ClaimPaths;
}

export class Verifier<Principal extends Bearer> {
  readonly #verified = new LRUCache<string, { principal: Principal; until: number }>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: (_, token) => token.length + 1024,
  });

  constructor(
    private readonly trust: Trust,
    private readonly principalOf: (payload: JWTPayload, token: string) => Principal,
  ) {}

  async verify(token: string): Promise<Principal> {
    const known = this.#verified.get(token);
    if (known && Date.now() < known.until) return known.principal;

    const payload = await this.#payloadOf(token).catch((error: unknown) => {
      throw explain(error);
    });
    // The tolerance is for a provider's clock that runs ahead, and gives no token a longer life.
    const expiresAt = (payload.exp ?? 0) * 1000;
    if (expiresAt <= Date.now()) throw expired();
    const principal = this.principalOf(payload, token);
    this.#verified.set(token, { principal, until: Math.min(expiresAt, Date.now() + REMEMBER_MS) });
    return principal;
  }

  /** A token that names no key is matched with the old ones, so only its signature shows that there is a new one. */
  async #payloadOf(token: string): Promise<JWTPayload> {
    try {
      return await this.#underKnownKeys(token);
    } catch (error) {
      const { renewKeys } = this.trust;
      const fitsNone = error instanceof errors.JWSSignatureVerificationFailed;
      if (!renewKeys || !fitsNone || decodeProtectedHeader(token).kid !== undefined) throw error;
      await renewKeys();
      return this.#underKnownKeys(token);
    }
  }

  async #underKnownKeys(token: string): Promise<JWTPayload> {
    const { issuer, audience, algorithms, getKey } = this.trust;
    const options = {
      issuer,
      audience,
      algorithms,
      requiredClaims: ['exp'],
      clockTolerance: CLOCK_TOLERANCE_SECONDS,
    };
    try {
      return (await jwtVerify(token, getKey, options)).payload;
    } catch (error) {
      if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
      // The token names no key, and the provider has several.
      for await (const key of error) {
        try {
          return (await jwtVerify(token, key, options)).payload;
        } catch (failure) {
          if (!(failure instanceof errors.JWSSignatureVerificationFailed)) throw failure;
        }
      }
      throw new errors.JWSSignatureVerificationFailed();
    }
  }
}

function expired(): AuthError {
  return new AuthError('expired', 'The token has expired.');
}

/** The messages are Warroom's own: a library's may quote the token. */
function explain(error: unknown): AuthError {
  if (error instanceof AuthError) return error;
  if (error instanceof errors.JWTExpired) return expired();
  if (error instanceof errors.JWTClaimValidationFailed) {
    if (error.claim === 'iss')
      return new AuthError('wrong_issuer', 'The token is not from this gateway’s issuer.');
    if (error.claim === 'aud')
      return new AuthError('wrong_audience', 'The token is meant for another audience.');
    return new AuthError('bad_claims', `The token’s "${error.claim}" claim is missing or not yet valid.`);
  }
  const unsigned = [
    errors.JWSSignatureVerificationFailed,
    errors.JWKSNoMatchingKey,
    errors.JOSEAlgNotAllowed,
  ];
  if (unsigned.some((kind) => error instanceof kind)) {
    return new AuthError('bad_signature', 'The token is not signed by a key that this gateway trusts.');
  }
  return new AuthError('malformed_token', 'The token is not a JWT.');
}
