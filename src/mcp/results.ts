import { type CallToolResult, ProtocolError, ProtocolErrorCode } from '@modelcontextprotocol/server';
import { UnknownTool } from '../calls/calls.ts';
import { type CallResult, isError, RELAYED } from '../calls/result.ts';

const CALLERS_FAULT = new Set(['invalid_arguments', 'path_not_allowed', 'not_found', 'permission_denied']);

export function toolResult({ text, data, attachments = [], foreign }: CallResult): CallToolResult {
  // The cast is safe: the client has held it against the same schema.
  if (foreign) return { ...foreign, _meta: { [RELAYED]: true } } as CallToolResult;
  return {
    content: [{ type: 'text', text }, ...attachments],
    structuredContent: data,
    isError: isError(data),
  };
}

/** For a method that has no way to answer with a refusal. */
export function asProtocolError({ text, data }: CallResult): ProtocolError {
  const { code = data.status, message = text, retryAfterSeconds } = data;
  const kind = CALLERS_FAULT.has(code) ? ProtocolErrorCode.InvalidParams : ProtocolErrorCode.InternalError;
  return new ProtocolError(kind, message, { code, retryAfterSeconds });
}

export function rethrowUnknownTool(error: unknown): never {
  throw error instanceof UnknownTool
    ? new ProtocolError(ProtocolErrorCode.InvalidParams, error.message)
    : error;
}
