import { ProtocolError, ProtocolErrorCode, type Tool } from '@modelcontextprotocol/client';
import { redactMcp } from '../../calls/redaction.ts';
import type { CallResult } from '../../calls/result.ts';
import { outcomeToResult } from '../../calls/result.ts';
import type { ActionContext } from '../../calls/tool.ts';
import { Refusal } from '../../errors.ts';
import { isDeeperThan, isRecord } from '../../util/json-values.ts';
import type { UpstreamMcpServer } from '../../policy/policy.ts';
import { formatDuration } from '../../util/quantities.ts';
import { type UpstreamConnection, MAX_UPSTREAM_JSON_DEPTH } from './upstream-connection.ts';
import type { UpstreamSession } from './upstream-session.ts';
import { RESPONSE_INTERRUPTED_CODE } from './transports.ts';

/** Thrown when the upstream server no longer knows the session. It has not run the call, so a retry is safe. */
export class SessionExpiredError extends Error {}

const isSessionExpiry = (error: unknown) => {
  const { data, message } = Object(error) as { data?: { status?: number }; message?: string };
  return data?.status === 404 || (data?.status === 400 && /session/i.test(message ?? ''));
};

/**
 * Calls one tool on an upstream server, forwarding progress and cancellation and enforcing the server's timeout.
 * Returns the redacted result, or a result with the status `failed`, `timed_out` or `lost`. Throws a `Refusal` for
 * invalid arguments, a `SessionExpiredError` if the call can be retried, and the signal's reason on cancellation.
 */
export async function callUpstreamTool(
  {
    server,
    session,
    connection,
  }: { server: UpstreamMcpServer; session: UpstreamSession; connection: UpstreamConnection },
  name: string,
  args: Record<string, unknown>,
  { signal, progress, redactor }: ActionContext,
): Promise<CallResult> {
  if (isDeeperThan(MAX_UPSTREAM_JSON_DEPTH, args))
    throw new Refusal(
      'invalid_arguments',
      `The arguments are nested over ${MAX_UPSTREAM_JSON_DEPTH} levels deep.`,
    );
  const startedAt = performance.now();
  const failureResult = (status: 'failed' | 'timed_out' | 'lost', message: string) =>
    outcomeToResult(
      { status, message: redactor.redactText(message) },
      Math.round(performance.now() - startedAt),
    );
  const controller = new AbortController();
  const cancel = () => controller.abort();
  const timer = setTimeout(cancel, server.timeoutMs);
  signal.addEventListener('abort', cancel);
  try {
    const response = await connection.client.callTool(
      { name, arguments: args },
      {
        // This definition has no output schema, so the SDK does not compile one. The cast is safe because the
        // definition was validated as a tool when it was listed.
        toolDefinition: session.tools?.find((tool) => tool.name === name) as Tool | undefined,
        signal: controller.signal,
        timeout: server.timeoutMs + 60_000,
        onprogress: ({ progress: done, total, message }) =>
          progress.report(
            redactor.redactText(message)?.slice(0, 4096) ?? `${done}${total ? ` of ${total}` : ''}`,
          ),
      },
    );
    session.lastError = undefined;
    const { content, structuredContent, isError = false } = response;
    if ([content, structuredContent].some((part) => isDeeperThan(MAX_UPSTREAM_JSON_DEPTH, part)))
      return failureResult(
        'failed',
        `The tool ran, but its result is nested over ${MAX_UPSTREAM_JSON_DEPTH} levels deep and was omitted.`,
      );
    const structured = redactor.redactJson(structuredContent);
    return {
      text: '',
      data: { status: isError ? 'failed' : 'succeeded' },
      upstreamResult: {
        content: redactMcp(content, redactor),
        // Before revision 2026-07-28, structured content must be an object.
        structuredContent:
          structured === undefined || isRecord(structured) ? structured : { result: structured },
        isError,
      },
    };
  } catch (error) {
    signal.throwIfAborted();
    if (controller.signal.aborted) {
      session.lastError = `A call was abandoned after its timeout of ${formatDuration(server.timeoutMs)}.`;
      return failureResult('timed_out', session.lastError);
    }
    if (error instanceof ProtocolError && error.code === Number(ProtocolErrorCode.InvalidParams))
      throw new Refusal('invalid_arguments', redactor.redactText(error.message).slice(0, 2000));
    if (error instanceof ProtocolError && error.code !== RESPONSE_INTERRUPTED_CODE) {
      session.lastError = redactor.redactText(error.message).slice(0, 2000);
      return failureResult('failed', session.lastError);
    }
    session.dropConnection(connection, error);
    if (isSessionExpiry(error)) throw new SessionExpiredError();
    return failureResult(
      'lost',
      `The server ${server.name} disconnected during the call: ${session.lastError} Check whether the call took effect, and try again.`,
    );
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', cancel);
  }
}
