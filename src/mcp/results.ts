import { type CallToolResult, ProtocolError, ProtocolErrorCode } from '@modelcontextprotocol/server';
import { UnknownTool } from '../calls/unknown-tool-error.ts';
import { type CallResult, isError, RELAYED } from '../calls/result.ts';

const CALLERS_FAULT = new Set(['invalid_arguments', 'path_not_allowed', 'not_found', 'permission_denied']);

/** Converts the dispatcher's result to the result of an MCP `tools/call`. */
export function toolResult({ text, data, attachments = [], foreign }: CallResult): CallToolResult {
  // The cast is safe because the gateway's MCP client validated the upstream result against the same schema.
  if (foreign) return { ...foreign, _meta: { [RELAYED]: true } } as CallToolResult;
  return {
    content: [{ type: 'text', text }, ...attachments],
    structuredContent: data,
    isError: isError(data),
  };
}

/** Converts an unsuccessful result to a JSON-RPC error, for MCP methods whose results cannot express a refusal. */
export function asProtocolError({ text, data }: CallResult): ProtocolError {
  const { code = data.status, message = text, retryAfterSeconds } = data;
  const kind = CALLERS_FAULT.has(code) ? ProtocolErrorCode.InvalidParams : ProtocolErrorCode.InternalError;
  return new ProtocolError(kind, message, { code, retryAfterSeconds });
}

/** Rethrows the error, converting an unknown-tool error to the `ProtocolError` that MCP specifies for it. */
export function rethrowUnknownTool(error: unknown): never {
  throw error instanceof UnknownTool
    ? new ProtocolError(ProtocolErrorCode.InvalidParams, error.message)
    : error;
}
