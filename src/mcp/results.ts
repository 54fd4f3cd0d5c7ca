import { type CallToolResult, ProtocolError, ProtocolErrorCode } from '@modelcontextprotocol/server';
import { UnknownToolError } from '../calls/unknown-tool-error.ts';
import { type CallResult, isErrorOutcome, UPSTREAM_RESULT_META_KEY } from '../calls/result.ts';

const CALLER_ERROR_CODES = new Set([
  'invalid_arguments',
  'path_not_allowed',
  'not_found',
  'permission_denied',
]);

/** Converts the dispatcher's result to the result of an MCP `tools/call`. */
export function toCallToolResult({
  text,
  data,
  contentBlocks = [],
  upstreamResult,
}: CallResult): CallToolResult {
  // The cast is safe because the gateway's MCP client validated the upstream result against the same schema.
  if (upstreamResult)
    return { ...upstreamResult, _meta: { [UPSTREAM_RESULT_META_KEY]: true } } as CallToolResult;
  return {
    content: [{ type: 'text', text }, ...contentBlocks],
    structuredContent: data,
    isError: isErrorOutcome(data),
  };
}

/** Converts an unsuccessful result to a JSON-RPC error, for MCP methods whose results cannot express a refusal. */
export function toProtocolError({ text, data }: CallResult): ProtocolError {
  const { code = data.status, message = text, retryAfterSeconds } = data;
  const protocolCode = CALLER_ERROR_CODES.has(code)
    ? ProtocolErrorCode.InvalidParams
    : ProtocolErrorCode.InternalError;
  return new ProtocolError(protocolCode, message, { code, retryAfterSeconds });
}

/** Rethrows the error, converting an unknown-tool error to the `ProtocolError` that MCP specifies for it. */
export function rethrowUnknownTool(error: unknown): never {
  throw error instanceof UnknownToolError
    ? new ProtocolError(ProtocolErrorCode.InvalidParams, error.message)
    : error;
}
