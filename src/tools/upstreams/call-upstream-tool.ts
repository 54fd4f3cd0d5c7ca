import {
  ProtocolError,
  ProtocolErrorCode,
  SdkError,
  SdkErrorCode,
  type Tool,
} from '@modelcontextprotocol/client';
import { redactMcp } from '../../calls/redaction.ts';
import type { CallResult } from '../../calls/result.ts';
import { outcomeToResult } from '../../calls/result.ts';
import type { ActionContext } from '../../calls/tool.ts';
import { Refusal } from '../../errors.ts';
import { isDeeperThan, isRecord } from '../../util/json-values.ts';
import type { UpstreamMcpServer } from '../../policy/policy.ts';
import { formatDuration } from '../../util/quantities.ts';
import { settlesWithin } from '../../util/async.ts';
import { MAX_UPSTREAM_JSON_DEPTH } from './tool-list.ts';
import type { UpstreamConnection } from './upstream-connection.ts';
import { describeFailure, findHttpStatus, isSafeToRetry, mentionsSession } from './upstream-errors.ts';
import type { UpstreamSession } from './upstream-session.ts';
import { RESPONSE_INTERRUPTED_CODE } from './transports.ts';

/** How long a failed call waits to learn whether its session still exists, so that the next call can open a new one. */
const SESSION_CHECK_WAIT_MS = 2000;

/** Thrown when the server is unreachable or no longer knows the session. It has not run the call, so a retry is safe. */
export class CallNotDeliveredError extends Error {}

/**
 * Calls one tool on an upstream server, forwarding progress and cancellation and enforcing the server's timeout.
 * Returns the redacted result, or a result with the status `failed`, `timed_out` or `lost`. Throws a `Refusal` for
 * invalid arguments, a `CallNotDeliveredError` if the call can be retried, and the signal's reason on cancellation.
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
    const response = await connection.callTool(
      { name, arguments: args },
      {
        // This definition has no output schema, so the SDK does not compile one. The cast is safe because the
        // definition was validated as a tool when it was listed.
        toolDefinition: (session.toolList?.tools.find((tool) => tool.name === name) ?? {
          name,
          inputSchema: { type: 'object' },
        }) as Tool,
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
    const reason = describeFailure(error, connection.transport);
    if (isSafeToRetry(error, connection.transport)) {
      session.dropConnection(connection, error);
      throw new CallNotDeliveredError();
    }
    const httpStatus = findHttpStatus(error);
    const isErrorResponse = error instanceof ProtocolError && error.code !== RESPONSE_INTERRUPTED_CODE;
    // This error may come from the tool or from a lost session. A listing tells which, without repeating the call.
    if (isErrorResponse ? mentionsSession(error) : httpStatus !== undefined && httpStatus !== 429) {
      const check = session.refreshTools().then((hasListed) => {
        if (!hasListed) session.dropConnection(connection, error);
      });
      await settlesWithin(check, SESSION_CHECK_WAIT_MS, signal);
    }
    if (isErrorResponse && error.code === Number(ProtocolErrorCode.InvalidParams))
      throw new Refusal('invalid_arguments', redactor.redactText(error.message).slice(0, 2000));
    if (isErrorResponse) {
      session.lastError = redactor.redactText(error.message).slice(0, 2000);
      return failureResult('failed', session.lastError);
    }
    if (error instanceof SdkError && error.code === SdkErrorCode.InvalidResult) {
      session.lastError = `The tool ran, but its result is not valid MCP. ${reason}`;
      return failureResult('failed', session.lastError);
    }
    if (httpStatus !== undefined) {
      session.lastError = `The server ${server.name} answered a call with HTTP ${httpStatus}. ${reason}`;
      return httpStatus < 500
        ? failureResult('failed', session.lastError)
        : failureResult('lost', `${session.lastError} Check whether the call took effect, and try again.`);
    }
    session.dropConnection(connection, error);
    return failureResult(
      'lost',
      `The server ${server.name} disconnected during the call: ${reason} Check whether the call took effect, and try again.`,
    );
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', cancel);
  }
}
