/**
 * The protocol by which one replica forwards a request to another. The sender repeats the request's method and path
 * over TLS, with a pre-shared key from the store. It holds back the body until it receives 100 Continue, so until then
 * it can safely retry with another replica. Replicas of two releases run side by side during an upgrade, so every
 * change to this protocol must be backward compatible.
 */
import { createHmac, timingSafeEqual } from 'node:crypto';
import { z } from 'zod';

/**
 * The header that carries `ForwardingMetadata`, as base64url-encoded JSON, a dot and a signature. It is signed because
 * request bodies from clients travel on the same connection, and must never be able to pass as a forwarded request.
 */
export const FORWARDING_HEADER = 'warroom-forwarding';
/** The HTTP status with which a replica says that it does not own the room. */
export const MISDIRECTED_STATUS = 421;

const forwardingMetadataSchema = z.object({
  /** Identifies the forwarded request in a later `PeerSignal`. */
  id: z.string(),
  /** The id of the intended replica. A replica that started later may have taken over its address. */
  holder: z.string(),
  tenant: z.string(),
  room: z.string(),
  subject: z.string(),
  identity: z.object({ name: z.string(), email: z.string() }),
  role: z.string(),
  address: z.string().optional(),
});
export type ForwardingMetadata = z.infer<typeof forwardingMetadataSchema>;

/**
 * A signal that the sender POSTs to `/forwarded/{id}/{signal}`. `cancel` means that the client disconnected. A broken
 * connection cannot be taken to mean that, because the sender may have died instead. `stop` asks a call that is waiting
 * to return its result so far.
 */
export type PeerSignal = 'cancel' | 'stop';

const appendSignature = (payload: string, key: Buffer) =>
  `${payload}.${createHmac('sha256', key).update(payload).digest('base64url')}`;

export function encodeForwardingHeader(metadata: ForwardingMetadata, key: Buffer): string {
  return appendSignature(Buffer.from(JSON.stringify(metadata)).toString('base64url'), key);
}

/** Throws if the header is missing, or was not signed with `key`. */
export function decodeForwardingHeader(header: string | undefined, key: Buffer): ForwardingMetadata {
  const [payload = ''] = header?.split('.') ?? [];
  const [actual, expected] = [Buffer.from(header ?? ''), Buffer.from(appendSignature(payload, key))];
  if (actual.length !== expected.length || !timingSafeEqual(actual, expected))
    throw new Error('A request on the peer port was not signed by a replica.');
  return forwardingMetadataSchema.parse(JSON.parse(Buffer.from(payload, 'base64url').toString()));
}
