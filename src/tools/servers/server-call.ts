import { ProtocolError, ProtocolErrorCode, type Tool } from '@modelcontextprotocol/client';
import { redactMcp } from '../../calls/redaction.ts';
import type { CallResult } from '../../calls/result.ts';
import { resultOfVerdict } from '../../calls/result.ts';
import type { ActionContext } from '../../calls/tool.ts';
import { Refusal } from '../../errors.ts';
import { isDeeperThan, isRecord } from '../../policy/nesting.ts';
import type { Server } from '../../policy/policy.ts';
import { formatDuration } from '../../policy/quantities.ts';
import { type Connection, MAX_DEPTH } from './connection.ts';
import type { Session } from './session.ts';
import { BROKEN_OFF } from './transports.ts';

/** Thrown when the upstream server no longer knows the session. It has not run the call, so a retry is safe. */
export class SessionExpired extends Error {}

const isExpiry = (error: unknown) => {
  const { data, message } = Object(error) as { data?: { status?: number }; message?: string };
  return data?.status === 404 || (data?.status === 400 && /session/i.test(message ?? ''));
};

/**
 * Calls one tool on an upstream server, forwarding progress and cancellation and enforcing the server's timeout.
 * Returns the redacted result, or a result with the status `failed`, `timed_out` or `lost`. Throws a `Refusal` for
 * invalid arguments, a `SessionExpiredError` if the call can be retried, and the signal's reason on cancellation.
 */
export async function callServer(
  { server, session, connection }: { server: Server; session: Session; connection: Connection },
  name: string,
  args: Record<string, unknown>,
  { signal, progress, redactor }: ActionContext,
): Promise<CallResult> {
  if (isDeeperThan(MAX_DEPTH, args))
    throw new Refusal('invalid_arguments', `The arguments are nested over ${MAX_DEPTH} levels deep.`);
  const began = performance.now();
  const ended = (status: 'failed' | 'timed_out' | 'lost', message: string) =>
    resultOfVerdict({ status, message: redactor.text(message) }, Math.round(performance.now() - began));
  const stop = new AbortController();
  const cancel = () => stop.abort();
  const timer = setTimeout(cancel, server.timeoutMs);
  signal.addEventListener('abort', cancel);
  try {
    const answer = await connection.client.callTool(
      { name, arguments: args },
      {
        // This definition has no output schema, so the SDK does not compile one. The cast is safe because the
        // definition was validated as a tool when it was listed.
        toolDefinition: session.tools?.find((tool) => tool.name === name) as Tool | undefined,
        signal: stop.signal,
        timeout: server.timeoutMs + 60_000,
        onprogress: ({ progress: done, total, message }) =>
          progress.note(redactor.text(message)?.slice(0, 4096) ?? `${done}${total ? ` of ${total}` : ''}`),
      },
    );
    session.trouble = undefined;
    const { content, structuredContent, isError = false } = answer;
    if ([content, structuredContent].some((part) => isDeeperThan(MAX_DEPTH, part)))
      return ended(
        'failed',
        `The tool ran, but its result is nested over ${MAX_DEPTH} levels deep and was omitted.`,
      );
    const structured = redactor.json(structuredContent);
    return {
      text: '',
      data: { status: isError ? 'failed' : 'succeeded' },
      foreign: {
        content: redactMcp(content, redactor),
        // Before revision 2026-07-28, structured content must be an object.
        structuredContent:
          structured === undefined || isRecord(structured) ? structured : { result: structured },
        isError,
      },
    };
  } catch (error) {
    signal.throwIfAborted();
    if (stop.signal.aborted) {
      session.trouble = `A call was abandoned after its timeout of ${formatDuration(server.timeoutMs)}.`;
      return ended('timed_out', session.trouble);
    }
    if (error instanceof ProtocolError && error.code === Number(ProtocolErrorCode.InvalidParams))
      throw new Refusal('invalid_arguments', redactor.text(error.message).slice(0, 2000));
    if (error instanceof ProtocolError && error.code !== BROKEN_OFF) {
      session.trouble = redactor.text(error.message).slice(0, 2000);
      return ended('failed', session.trouble);
    }
    session.drop(connection, error);
    if (isExpiry(error)) throw new SessionExpired();
    return ended(
      'lost',
      `The server ${server.name} disconnected during the call: ${session.trouble} Check whether the call took effect, and try again.`,
    );
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', cancel);
  }
}
