import type { CallToolResult, ProgressNotification } from '@modelcontextprotocol/server';
import type { Calls } from '../calls/calls.ts';
import { NO_PROGRESS } from '../calls/tool.ts';
import type { Cancellations } from './cancellations.ts';
import type { Era, McpExchange } from './exchange.ts';
import { ProgressStream } from './progress.ts';
import { rethrowUnknownTool, toolResult } from './results.ts';
import { forRevision } from './revisions.ts';
import { taskHandle } from './tasks.ts';

/** A validated `tools/call` request. */
export interface ToolCall {
  era: Era;
  id: string | number;
  name: string;
  args: Record<string, unknown>;
  progressToken: string | number | undefined;
  /** True if the client declared the tasks extension. */
  takesTask: boolean;
}

export interface ToolCallParts {
  calls: Calls;
  cancellations: Cancellations;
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
export async function answerToolCall(
  { calls, cancellations, retentionMs }: ToolCallParts,
  exchange: McpExchange,
  { era, id, name, args, progressToken, takesTask }: ToolCall,
  notify: (notification: ProgressNotification) => void,
): Promise<CallToolResult> {
  const { caller, gone, stopping } = exchange;
  const congested = () => gone.aborted || exchange.congested();
  const progress =
    progressToken === undefined ? undefined : new ProgressStream(progressToken, notify, congested);
  const call = (signal: AbortSignal) =>
    calls.call(caller, name, args, { signal, stopping, progress: progress ?? NO_PROGRESS });
  try {
    const result = await cancellations.run(exchange, era, id, call);
    // The built-in `operation_*` tools also return `running`, but for an operation that an earlier call started.
    const started =
      result.data.status === 'running' && (result.data.tool === name || !name.startsWith('operation_'));
    const asTask = started && takesTask && calls.hasBuiltIn(caller, 'operation_status');
    return asTask ? taskHandle(result, retentionMs) : forRevision(toolResult(result), exchange.revision);
  } catch (error) {
    return rethrowUnknownTool(error);
  } finally {
    progress?.stop();
  }
}
