import type { Caller } from '../calls/caller.ts';
import { VERSION } from '../package.ts';

export const SERVER_INFO = { name: 'warroom', version: VERSION };

/** `modern` is MCP revision 2026-07-28, and `legacy` is any earlier revision. */
export type ProtocolEra = 'legacy' | 'modern';

/** What MCP handlers know about the HTTP request, or the stdio connection, that they are serving. */
export interface McpRequestContext {
  caller: Caller;
  /** The parsed body: one JSON-RPC message or, before revision 2025-06-18, possibly a batch of them. */
  body: unknown;
  /** The MCP revision that the client declared, if any. */
  revision?: string;
  /** The `Mcp-Session-Id` header, which only clients older than revision 2026-07-28 send. */
  sessionId: string | undefined;
  /** Aborts with a `CancelledError` if the client disconnects before the response is complete. */
  clientGone: AbortSignal;
  /** Set only if another replica forwarded the request. Aborts when either replica is about to shut down. */
  stopping: AbortSignal | undefined;
  /** True if this context covers a whole stdio connection. The SDK then reports which request is cancelled. */
  isConnectionScoped?: boolean;
  /** Returns true while the client has not read what was already sent to it (backpressure). */
  isCongested(): boolean;
}

export function getJsonRpcMethod(message: unknown): unknown {
  return typeof message === 'object' && message !== null && 'method' in message ? message.method : undefined;
}

/** Returns a map key for a session. It includes the caller's identity, so guessing another session id is useless. */
export function buildSessionKey(
  { tenant, room, subject, role }: Caller,
  sessionId: string | undefined,
): string {
  return JSON.stringify([tenant, room, subject, role.name, sessionId?.slice(0, 64)]);
}
