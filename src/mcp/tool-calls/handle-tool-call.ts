import type { CallToolResult, ProgressNotification } from '@modelcontextprotocol/server';
import type { ToolDispatcher } from '../../calls/tool-dispatcher.ts';
import { NO_PROGRESS } from '../../calls/tool.ts';
import type { CancellationRegistry } from '../cancellation-registry.ts';
import type { ProtocolEra, McpRequestContext } from '../request-context.ts';
import { ProgressStream } from './progress-stream.ts';
import { rethrowUnknownTool, toCallToolResult } from '../results.ts';
import { downgradeResult } from './downgrade-result.ts';
import { toTaskHandle } from './tasks.ts';
import { formatResult } from './result-format.ts';

/** A validated `tools/call` request. */
export interface McpToolCall {
  era: ProtocolEra;
  id: string | number;
  name: string;
  args: Record<string, unknown>;
  progressToken: string | number | undefined;
  /** True if the client declared the tasks extension. */
  supportsTasks: boolean;
  /** True if the request asked for `structuredContent`, whatever the policy's result format is. */
  wantsStructured: boolean;
}

export interface ToolCallDeps {
  dispatcher: ToolDispatcher;
  cancellations: CancellationRegistry;
  /** How long the result of a finished operation stays available. */
  retentionMs: number;
}

/**
 * Runs one tool call, whether it came through the fast path or through the SDK. It sets up progress notifications and
 * cancellation, passes the call to the `ToolDispatcher`, and converts the result to MCP's format. If the command is
 * still running and the client supports tasks, it returns a task handle instead.
 *
 * Throws a `ProtocolError` if the tool does not exist or the caller's role does not have it.
 */
export async function handleToolCall(
  { dispatcher, cancellations, retentionMs }: ToolCallDeps,
  requestContext: McpRequestContext,
  { era, id, name, args, progressToken, supportsTasks, wantsStructured }: McpToolCall,
  notify: (notification: ProgressNotification) => void,
): Promise<CallToolResult> {
  const { caller, clientGone, stopping } = requestContext;
  const isCongested = () => clientGone.aborted || requestContext.isCongested();
  const progress =
    progressToken === undefined ? undefined : new ProgressStream(progressToken, notify, isCongested);
  const dispatch = (signal: AbortSignal) =>
    dispatcher.call(caller, name, args, { signal, stopping, progress: progress ?? NO_PROGRESS });
  try {
    const result = await cancellations.run(requestContext, era, id, dispatch);
    // The built-in `operation_*` tools also return `running`, but for an operation that an earlier call started. A
    // policy's own command can have such a name too, and its result then names itself as the tool.
    const startedOperation =
      result.data.status === 'running' && (result.data.tool === name || !name.startsWith('operation_'));
    const shouldReturnTask =
      startedOperation && supportsTasks && dispatcher.hasBuiltIn(caller, 'operation_status');
    const format = wantsStructured ? 'structured' : caller.policy.resultFormat;
    return shouldReturnTask
      ? toTaskHandle(result, retentionMs)
      : downgradeResult(formatResult(toCallToolResult(result), format), requestContext.revision);
  } catch (error) {
    return rethrowUnknownTool(error);
  } finally {
    progress?.stop();
  }
}
