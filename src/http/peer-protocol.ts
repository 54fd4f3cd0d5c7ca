/**
 * How one replica hands a request to another: the same method and path, over TLS with the store's key.
 * The sender keeps the body until it hears 100 Continue, so up to then it can safely try elsewhere.
 * Replicas of two releases meet in an upgrade, so this only ever grows.
 */
import { z } from 'zod';

/** Holds a `Forwarding`, as base64url of its JSON. */
export const FORWARDING_HEADER = 'warroom-forwarding';
/** The answer of a replica that does not hold the room. */
export const MISDIRECTED = 421;

const forwarding = z.object({
  id: z.string(),
  tenant: z.string(),
  room: z.string(),
  subject: z.string(),
  role: z.string(),
  address: z.string().optional(),
});
export type Forwarding = z.infer<typeof forwarding>;

/**
 * POSTed to `/forwarded/{id}/{signal}`. A broken connection cannot stand for `cancel`, since the
 * sender may have died. `stop` asks a call that waits to answer with what it has.
 */
export type PeerSignal = 'cancel' | 'stop';

export function encodeForwarding(facts: Forwarding): string {
  return Buffer.from(JSON.stringify(facts)).toString('base64url');
}

export function decodeForwarding(header = ''): Forwarding {
  return forwarding.parse(JSON.parse(Buffer.from(header, 'base64url').toString()));
}
