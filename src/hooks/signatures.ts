/** Verifies that a webhook delivery comes from its sender. No I/O. */
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Hook } from '../policy/policy.ts';

const SLACK_TOLERANCE_MS = 5 * 60_000;

const digest = (...parts: (string | Buffer)[]) =>
  parts.reduce((hash, part) => hash.update(part), createHash('sha256')).digest();
const isSame = (given: unknown, expected: string) =>
  typeof given === 'string' && timingSafeEqual(digest(given), digest(expected));

/**
 * Returns a digest of the signed content, which identifies duplicate deliveries, or `undefined` if the signature is
 * invalid.
 */
export function signedDigest(
  scheme: Hook['signature'],
  secret: string,
  headers: IncomingHttpHeaders,
  body: Buffer,
  now = Date.now(),
): string | undefined {
  const signed = (prefix: string) => createHmac('sha256', secret).update(prefix).update(body).digest('hex');
  const known = (prefix: string) => digest(prefix, body).toString('hex');
  if (scheme === 'github')
    return isSame(headers['x-hub-signature-256'], `sha256=${signed('')}`) ? known('') : undefined;
  if (scheme === 'bearer') {
    const token = /^Bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1];
    return isSame(token, secret) ? known(`${String(headers['idempotency-key'] ?? '')}\n`) : undefined;
  }
  const time = String(headers['x-slack-request-timestamp']);
  const isFresh = Math.abs(Number(time) * 1000 - now) <= SLACK_TOLERANCE_MS;
  return isFresh && isSame(headers['x-slack-signature'], `v0=${signed(`v0:${time}:`)}`)
    ? known(`v0:${time}:`)
    : undefined;
}
