/** TLS with a pre-shared key (PSK). Each side proves that it has the key, and no certificates are involved. */
import type { ConnectionOptions, TlsOptions } from 'node:tls';

/** TLS 1.3 would let a server that lacks the key fall back to a certificate. This TLS 1.2 cipher suite prevents it. */
const CIPHER_OPTIONS = {
  ciphers: 'ECDHE-PSK-CHACHA20-POLY1305',
  minVersion: 'TLSv1.2',
  maxVersion: 'TLSv1.2',
} as const;

export function pskServerOptions(key: Buffer): TlsOptions {
  return { ...CIPHER_OPTIONS, handshakeTimeout: 10_000, pskCallback: () => key };
}

export function pskClientOptions(key: Buffer): ConnectionOptions {
  return {
    ...CIPHER_OPTIONS,
    pskCallback: () => ({ psk: key, identity: 'warroom' }),
    checkServerIdentity: () => undefined,
  };
}
