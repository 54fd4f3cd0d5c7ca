import {
  createHash,
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  randomUUID,
} from 'node:crypto';
import { existsSync, linkSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { SignJWT } from 'jose';
import { getErrorCode, getErrorMessage, WarroomError } from '../errors.ts';
import { DEFAULT_CLAIM_PATHS } from './principal.ts';
import type { IssuerConfig } from './token-verifier.ts';

// The issuer and the audiences are not URLs, so a token stays valid if the gateway's address changes.
const ISSUER = 'warroom';
const AUDIENCE = 'warroom';
const ADMIN_AUDIENCE = 'warroom-admin';
const ALGORITHM = 'ES256';

/** The claims that say what a token allows: a tenant, role and rooms for an agent, or tenants for an operator. */
export type TokenGrant = { tenant: string; role: string; rooms: string[] } | { tenants: string[] };

/** Issues tokens that are signed with the gateway's own key, so that no external identity provider is needed. */
export class EmbeddedIssuer {
  private constructor(private readonly key: KeyObject) {}

  /** Loads the signing key from `file`, and creates the file if it is missing. Throws if the key is unusable. */
  static open(file: string): EmbeddedIssuer {
    try {
      if (!existsSync(file)) createKeyFile(file);
      const key = createPrivateKey(readFileSync(file));
      if (key.asymmetricKeyDetails?.namedCurve !== 'prime256v1') throw new Error('it is not a P-256 key');
      return new EmbeddedIssuer(key);
    } catch (cause) {
      throw new WarroomError(
        'invalid_key',
        `Cannot use the signing key ${file}: ${getErrorMessage(cause)}.`,
        {
          cause,
        },
      );
    }
  }

  /** Returns a signed JWT. A grant with `tenants` produces an operator token, which the agent routes do not accept. */
  sign(grant: TokenGrant, subject: string, ttlMs: number): Promise<string> {
    return new SignJWT(grant)
      .setProtectedHeader({ alg: ALGORITHM, typ: 'JWT' })
      .setIssuer(ISSUER)
      .setAudience('tenants' in grant ? ADMIN_AUDIENCE : AUDIENCE)
      .setSubject(subject)
      .setJti(randomUUID())
      .setIssuedAt()
      .setExpirationTime(Math.ceil((Date.now() + ttlMs) / 1000))
      .sign(this.key);
  }

  /** A hash of the public key, which identifies the signing key without revealing it. */
  get keyId(): string {
    return createHash('sha256')
      .update(createPublicKey(this.key).export({ type: 'spki', format: 'der' }))
      .digest('hex');
  }

  /** Returns the configuration with which a `TokenVerifier` accepts this issuer's tokens. */
  toIssuerConfig(): IssuerConfig {
    const publicKey = createPublicKey(this.key);
    return {
      issuer: ISSUER,
      audience: AUDIENCE,
      adminAudience: ADMIN_AUDIENCE,
      algorithms: [ALGORITHM],
      getKey: () => publicKey,
      claims: DEFAULT_CLAIM_PATHS,
    };
  }
}

/** Creates the key file atomically. If two processes race to create it, both use the key that was linked first. */
function createKeyFile(file: string): void {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const temporaryFile = `${file}.${randomUUID()}`;
  writeFileSync(temporaryFile, privateKey.export({ type: 'pkcs8', format: 'pem' }), {
    mode: 0o600,
    flush: true,
  });
  try {
    linkSync(temporaryFile, file);
  } catch (error) {
    if (getErrorCode(error) !== 'EEXIST') throw error;
  } finally {
    rmSync(temporaryFile);
  }
}
