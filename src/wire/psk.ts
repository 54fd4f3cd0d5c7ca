/** TLS between two ends that share a key: each proves that it has it, and no certificate is involved. */
import type { ConnectionOptions, TlsOptions } from 'node:tls';

/** TLS 1.3 would let a server without the key go on with a certificate. In 1.2 this suite rules that out. */
const SUITE = {
  ciphers: 'ECDHE-PSK-CHACHA20-POLY1305',
  minVersion: 'TLSv1.2',
  maxVersion: 'TLSv1.2',
} as const;

export function pskServerOptions(key: Buffer): TlsOptions {
  return { ...SUITE, handshakeTimeout: 10_000, pskCallback: () => key };
}

export function pskClientOptions(key: Buffer): ConnectionOptions {
  return {
    ...SUITE,
    pskCallback: () => ({ psk: key, identity: 'warroom' }),
    checkServerIdentity: () => undefined,
  };
}
