/** Classifies and describes the errors of requests to upstream servers. */
import type { Transport } from '@modelcontextprotocol/client';
import { ProtocolError, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { getErrorMessage } from '../../errors.ts';
import { isRecord } from '../../util/json-values.ts';
import { RoomStdioTransport } from './transports.ts';

/** The codes of errors that occur before any byte of a request is sent. */
const CONNECT_ERROR_CODES = new Set<unknown>([
  'ECONNREFUSED',
  'ENOTFOUND',
  'EAI_AGAIN',
  'UND_ERR_CONNECT_TIMEOUT',
]);

const findRootCause = (error: unknown): unknown =>
  error instanceof Error && error.cause instanceof Error ? findRootCause(error.cause) : error;

/** Returns the HTTP status with which the server answered a request, or `undefined` for any other error. */
export function findHttpStatus(error: unknown): number | undefined {
  // The data of a JSON-RPC error comes from the tool, which may be quoting the status of an API that it called.
  if (!isRecord(error) || error instanceof ProtocolError) return undefined;
  if (isRecord(error.data) && typeof error.data.status === 'number') return error.data.status;
  // The SSE transport reports the status only in its message.
  const status = /^Error POSTing to endpoint \(HTTP (\d+)\)/.exec(getErrorMessage(error))?.[1];
  return status === undefined ? undefined : Number(status);
}

/** Returns whether an error's text suggests that the server has forgotten the session. */
export const mentionsSession = (error: unknown) => /session|initiali[sz]/i.test(getErrorMessage(error));

/** Returns whether an error's text says that the request's session is unknown or was never initialized. */
function rejectsSession(error: unknown): boolean {
  // The SDK's message includes the JSON-RPC envelope, so the word "id" alone proves nothing.
  const rejection =
    /session.?id|invalid|unknown|expired|missing|terminated|closed|not (found|exist)|no (\w+ )?session|initiali[sz]/i;
  return mentionsSession(error) && rejection.test(getErrorMessage(error));
}

/** Returns whether the server certainly did not run a request, and a new session may succeed. */
export function isSafeToRetry(error: unknown, transport: Transport): boolean {
  if (error instanceof ProtocolError) return false;
  const status = findHttpStatus(error);
  // Without a session, a 404 cannot mean that one expired. It may be the tool's own answer.
  const hasSession =
    !(transport instanceof StreamableHTTPClientTransport) || transport.sessionId !== undefined;
  if (status === 404 || status === 410) return hasSession;
  if (status === 400 || status === 401) return hasSession && rejectsSession(error);
  const cause = findRootCause(error);
  return isRecord(cause) && CONNECT_ERROR_CODES.has(cause.code);
}

/** Returns a message of bounded length that says why a request or a connection failed. */
export function describeFailure(error: unknown, transport: Transport | undefined): string {
  const closeReason = transport instanceof RoomStdioTransport ? transport.closeReason : undefined;
  const reason = closeReason ?? getErrorMessage(findRootCause(error));
  // Truncate only between words, because a secret that is cut in half would not be redacted.
  return reason.length > 2500 ? `${reason.slice(0, reason.lastIndexOf(' ', 2500) + 1)}…` : reason;
}
