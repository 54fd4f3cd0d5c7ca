/**
 * How one replica hands a request to another: the same method and path, over TLS with the store's key.
 * The sender keeps the body until it hears 100 Continue, so up to then it can safely try elsewhere.
 * Replicas of two releases meet in an upgrade, so this only ever grows.
 */
import { createHmac, timingSafeEqual } from 'node:crypto';
import { z } from 'zod';

/** Holds a `Forwarding`, as base64url of its JSON, a dot and a signature. Clients' own bytes travel on the same connection. */
export const FORWARDING_HEADER = 'warroom-forwarding';
/** The answer of a replica that does not hold the room. */
export const MISDIRECTED = 421;

const forwarding = z.object({
  id: z.string(),
  /** The replica that it is meant for. A later one may have the same address. */
  holder: z.string(),
  tenant: z.string(),
  room: z.string(),
  subject: z.string(),
  identity: z.object({ name: z.string(), email: z.string() }),
  role: z.string(),
  address: z.string().optional(),
});
export type Forwarding = z.infer<typeof forwarding>;

/**
 * POSTed to `/forwarded/{id}/{signal}`. A broken connection cannot stand for `cancel`, since the
 * sender may have died. `stop` asks a call that waits to answer with what it has.
 */
export type PeerSignal = 'cancel' | 'stop';

const signed = (text: string, key: Buffer) =>
  `${text}.${createHmac('sha256', key).update(text).digest('base64url')}`;

export function encodeForwarding(facts: Forwarding, key: Buffer): string {
  return signed(Buffer.from(JSON.stringify(facts)).toString('base64url'), key);
}

export function decodeForwarding(header: string | undefined, key: Buffer): Forwarding {
  const [text = ''] = header?.split('.') ?? [];
  const [given, expected] = [Buffer.from(header ?? ''), Buffer.from(signed(text, key))];
  if (given.length !== expected.length || !timingSafeEqual(given, expected))
    throw new Error('A request on the port for replicas was not signed by one.');
  return forwarding.parse(JSON.parse(Buffer.from(text, 'base64url').toString()));
}
