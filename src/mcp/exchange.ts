import type { Caller } from '../calls/caller.ts';
import { VERSION } from '../package.ts';

export const SERVER_INFO = { name: 'warroom', version: VERSION };

/** `modern` is revision 2026-07-28, and `legacy` any before it. */
export type Era = 'legacy' | 'modern';

/** One HTTP request to the MCP endpoint, as its handlers see it. */
export interface McpExchange {
  caller: Caller;
  /** The parsed body: a message, or before 2025-06-18 a list of them. */
  body: unknown;
  /** As the client names it, if it does. */
  revision?: string;
  /** The `Mcp-Session-Id` of a client from before 2026-07-28. */
  session: string | undefined;
  /** Aborts with a `Cancelled` when the client goes away before the response is complete. */
  gone: AbortSignal;
  /** Where the request came through another replica: aborts when either is about to stop. */
  stopping: AbortSignal | undefined;
  /** It is a whole connection, on which the SDK says which call is cancelled. */
  lasting?: boolean;
  /** Whether the client has yet to read what it was sent. */
  congested(): boolean;
}

export function methodOf(message: unknown): unknown {
  return typeof message === 'object' && message !== null && 'method' in message ? message.method : undefined;
}

/** It holds the principal, so that guessing another's session gains nothing. */
export function sessionKey({ tenant, room, subject, role }: Caller, session: string | undefined): string {
  return JSON.stringify([tenant, room, subject, role.name, session?.slice(0, 64)]);
}
