/** Verifies that a webhook delivery comes from its sender. No I/O. */
import { createHash, createHmac, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Webhook } from '../policy/policy.ts';

const SLACK_TOLERANCE_MS = 5 * 60_000;

const sha256 = (...inputs: (string | Buffer)[]) =>
  inputs.reduce((hash, input) => hash.update(input), createHash('sha256')).digest();
const isEqualInConstantTime = (actual: unknown, expected: string) =>
  typeof actual === 'string' && timingSafeEqual(sha256(actual), sha256(expected));

/**
 * Returns a digest of the signed content, which identifies duplicate deliveries, or `undefined` if the signature is
 * invalid.
 */
export function verifySignature(
  scheme: Webhook['signature'],
  secret: string,
  headers: IncomingHttpHeaders,
  body: Buffer,
  now = Date.now(),
): string | undefined {
  const computeHmac = (prefix: string) =>
    createHmac('sha256', secret).update(prefix).update(body).digest('hex');
  const computeDeliveryDigest = (prefix: string) => sha256(prefix, body).toString('hex');
  if (scheme === 'github')
    return isEqualInConstantTime(headers['x-hub-signature-256'], `sha256=${computeHmac('')}`)
      ? computeDeliveryDigest('')
      : undefined;
  if (scheme === 'bearer') {
    const token = /^Bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1];
    return isEqualInConstantTime(token, secret)
      ? computeDeliveryDigest(`${String(headers['idempotency-key'] ?? '')}\n`)
      : undefined;
  }
  const time = String(headers['x-slack-request-timestamp']);
  const isFresh = Math.abs(Number(time) * 1000 - now) <= SLACK_TOLERANCE_MS;
  return isFresh && isEqualInConstantTime(headers['x-slack-signature'], `v0=${computeHmac(`v0:${time}:`)}`)
    ? computeDeliveryDigest(`v0:${time}:`)
    : undefined;
}
