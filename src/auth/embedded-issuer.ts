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
import { codeOf, messageOf, WarroomError } from '../errors.ts';
import { OWN_CLAIMS } from './principal.ts';
import type { Trust } from './verifier.ts';

// Neither is a URL, so a token stays valid wherever the gateway listens.
const ISSUER = 'warroom';
const AUDIENCE = 'warroom';
const ADMIN_AUDIENCE = 'warroom-admin';
const ALGORITHM = 'ES256';

export type Grant = { tenant: string; role: string; rooms: string[] } | { tenants: string[] };

/** Signs and trusts tokens with a key of the gateway's own. */
export class EmbeddedIssuer {
  private constructor(private readonly key: KeyObject) {}

  /** Makes the key where there is none. */
  static open(file: string): EmbeddedIssuer {
    try {
      if (!existsSync(file)) createKey(file);
      const key = createPrivateKey(readFileSync(file));
      if (key.asymmetricKeyDetails?.namedCurve !== 'prime256v1') throw new Error('it is not a P-256 key');
      return new EmbeddedIssuer(key);
    } catch (cause) {
      throw new WarroomError('invalid_key', `Cannot use the signing key ${file}: ${messageOf(cause)}.`, {
        cause,
      });
    }
  }

  /** A grant of `tenants` makes an operator's token, which no agent's route takes. */
  sign(grant: Grant, subject: string, ttlMs: number): Promise<string> {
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

  /** Tells keys apart, and gives nothing of them away. */
  get keyId(): string {
    return createHash('sha256')
      .update(createPublicKey(this.key).export({ type: 'spki', format: 'der' }))
      .digest('hex');
  }

  trust(): Trust {
    const publicKey = createPublicKey(this.key);
    return {
      issuer: ISSUER,
      audience: AUDIENCE,
      adminAudience: ADMIN_AUDIENCE,
      algorithms: [ALGORITHM],
      getKey: () => publicKey,
      claims: OWN_CLAIMS,
    };
  }
}

/** The file appears whole or not at all, and of two processes that race, both use the winner's key. */
function createKey(file: string): void {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const draft = `${file}.${randomUUID()}`;
  writeFileSync(draft, privateKey.export({ type: 'pkcs8', format: 'pem' }), { mode: 0o600, flush: true });
  try {
    linkSync(draft, file);
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error;
  } finally {
    rmSync(draft);
  }
}
