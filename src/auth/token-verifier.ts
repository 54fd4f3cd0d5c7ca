import { decodeProtectedHeader, errors, type JWTPayload, jwtVerify, type JWTVerifyGetKey } from 'jose';
import { LRUCache } from 'lru-cache';
import { AuthError, type TokenBearer, type ClaimPaths } from './principal.ts';

/**
 * How long a verified token is cached, because checking a signature costs as much as the rest of a call. A cached
 * token is therefore accepted for up to this long after its key is withdrawn.
 */
const CACHE_TTL_MS = 30_000;
const CLOCK_TOLERANCE_SECONDS = 5;

/** Describes the issuer whose tokens the gateway accepts, and how to verify them. */
export interface IssuerConfig {
  issuer: string;
  audience: string;
  /** The audience that operator tokens must have. If it is `undefined`, no operator token is accepted. */
  adminAudience: string | undefined;
  algorithms: string[];
  getKey: JWTVerifyGetKey;
  /** Fetches the keys again, and rejects if that fails. Only an issuer whose keys can change has it. */
  renewKeys?: () => Promise<void>;
  claims: ClaimPaths;
}

/** Verifies JWTs and converts their claims to a principal. It does not check for revocation. */
export class TokenVerifier<Identity extends TokenBearer> {
  readonly #verified = new LRUCache<string, { principal: Identity; until: number }>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: (_, token) => token.length + 1024,
  });

  constructor(
    private readonly issuerConfig: IssuerConfig,
    private readonly parseClaims: (payload: JWTPayload, token: string) => Identity,
  ) {}

  /** Returns the token's principal. Throws an `AuthError` if the token is invalid or has expired. */
  async verify(token: string): Promise<Identity> {
    const cached = this.#verified.get(token);
    if (cached && Date.now() < cached.until) return cached.principal;

    const payload = await this.#verifyWithKeyRenewal(token).catch((error: unknown) => {
      throw toAuthError(error);
    });
    // The clock tolerance is for a provider whose clock runs ahead. It must not extend a token's lifetime.
    const expiresAt = (payload.exp ?? 0) * 1000;
    if (expiresAt <= Date.now()) throw expiredTokenError();
    const principal = this.parseClaims(payload, token);
    this.#verified.set(token, { principal, until: Math.min(expiresAt, Date.now() + CACHE_TTL_MS) });
    return principal;
  }

  /**
   * Verifies the token, and retries with fresh keys if it has no `kid` and its signature fails. Such a token is checked
   * against the cached keys, so a failed signature is the only sign that the provider has a new key.
   */
  async #verifyWithKeyRenewal(token: string): Promise<JWTPayload> {
    try {
      return await this.#verifyWithCurrentKeys(token);
    } catch (error) {
      const { renewKeys } = this.issuerConfig;
      const isBadSignature = error instanceof errors.JWSSignatureVerificationFailed;
      if (!renewKeys || !isBadSignature || decodeProtectedHeader(token).kid !== undefined) throw error;
      await renewKeys();
      return this.#verifyWithCurrentKeys(token);
    }
  }

  async #verifyWithCurrentKeys(token: string): Promise<JWTPayload> {
    const { issuer, audience, algorithms, getKey } = this.issuerConfig;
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
      // The token has no `kid` and the provider has several keys, so try each of them.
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

function expiredTokenError(): AuthError {
  return new AuthError('expired', 'The token has expired.');
}

/** Converts an error from jose to an `AuthError`. It never reuses jose's message, which may quote the token. */
function toAuthError(error: unknown): AuthError {
  if (error instanceof AuthError) return error;
  if (error instanceof errors.JWTExpired) return expiredTokenError();
  if (error instanceof errors.JWTClaimValidationFailed) {
    if (error.claim === 'iss')
      return new AuthError('wrong_issuer', 'The token is not from this gateway’s issuer.');
    if (error.claim === 'aud')
      return new AuthError('wrong_audience', 'The token is meant for another audience.');
    return new AuthError('bad_claims', `The token’s "${error.claim}" claim is missing or not yet valid.`);
  }
  const signatureErrors = [
    errors.JWSSignatureVerificationFailed,
    errors.JWKSNoMatchingKey,
    errors.JOSEAlgNotAllowed,
  ];
  if (signatureErrors.some((errorClass) => error instanceof errorClass)) {
    return new AuthError('bad_signature', 'The token is not signed by a key that this gateway trusts.');
  }
  return new AuthError('malformed_token', 'The token is not a JWT.');
}
