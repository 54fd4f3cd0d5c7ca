/**
 * The fast path for tool calls. The MCP SDK creates a server, a transport, a Request and a Response for each message,
 * which takes as long as running a command. A single well-formed `tools/call` is therefore handled without them. The
 * SDK handles every other message, including any call that is unusual or invalid. A test checks that both paths return
 * the same results.
 */
import type { IncomingHttpHeaders } from 'node:http';
import {
  type CallToolResult,
  CLIENT_CAPABILITIES_META_KEY,
  classifyInboundRequest,
  ProtocolError,
  SERVER_INFO_META_KEY,
} from '@modelcontextprotocol/server';
import { TASKS_EXTENSION_ID } from '@modelcontextprotocol/server/ext/tasks';
import { isRecord } from '../../util/json-values.ts';
import { type ProtocolEra, getJsonRpcMethod, SERVER_INFO } from '../request-context.ts';
import type { McpToolCall } from './handle-tool-call.ts';
import { asksForStructuredResult } from './result-format.ts';

const MODERN_REVISION = '2026-07-28';
const LEGACY_REVISIONS = new Set([undefined, '2025-03-26', '2025-06-18', '2025-11-25']);

function isRequestId(value: unknown): value is string | number {
  return typeof value === 'string' || Number.isSafeInteger(value);
}

/** Returns the request's protocol era, or `undefined` if its headers are ones that only the SDK should handle. */
function detectEra(headers: IncomingHttpHeaders, body: unknown, toolName: string): ProtocolEra | undefined {
  const [version, method] = [headers['mcp-protocol-version']?.toString(), headers['mcp-method']?.toString()];
  const route = classifyInboundRequest({
    httpMethod: 'POST',
    protocolVersionHeader: version,
    mcpMethodHeader: method,
    body,
  });
  if (route.kind === 'modern')
    return version === MODERN_REVISION && method && headers['mcp-name'] === toolName ? 'modern' : undefined;
  const acceptsBoth = ['application/json', 'text/event-stream'].every((type) =>
    headers.accept?.includes(type),
  );
  return route.kind === 'legacy' && acceptsBoth && LEGACY_REVISIONS.has(version) ? 'legacy' : undefined;
}

/** Returns the tool call if the request qualifies for the fast path, or `undefined` if the SDK must handle it. */
export function parseFastPathCall(headers: IncomingHttpHeaders, body: unknown): McpToolCall | undefined {
  if (
    getJsonRpcMethod(body) !== 'tools/call' ||
    !isRecord(body) ||
    !isRecord(body.params) ||
    !isRequestId(body.id)
  )
    return undefined;
  const { name, arguments: args = {}, _meta: meta = {}, ...otherParams } = body.params;
  if (typeof name !== 'string' || !isRecord(args) || !isRecord(meta) || Object.keys(otherParams).length > 0)
    return undefined;
  const { progressToken, [CLIENT_CAPABILITIES_META_KEY]: capabilities } = meta;
  const era = detectEra(headers, body, name);
  if (!era || (progressToken !== undefined && !isRequestId(progressToken))) return undefined;
  const extensions = era === 'modern' && isRecord(capabilities) ? capabilities.extensions : undefined;
  return {
    era,
    id: body.id,
    name,
    args,
    progressToken,
    supportsTasks: isRecord(extensions) && TASKS_EXTENSION_ID in extensions,
    wantsStructured: asksForStructuredResult(meta),
  };
}

/** Wraps the call's result, or its `ProtocolError`, in a JSON-RPC response as the SDK would. Rethrows other errors. */
export async function toJsonRpcResponse(
  { era, id }: McpToolCall,
  pendingResult: Promise<CallToolResult>,
): Promise<object> {
  try {
    const result = await pendingResult;
    const resultForEra =
      era === 'modern'
        ? {
            resultType: 'complete',
            ...result,
            _meta: { ...result._meta, [SERVER_INFO_META_KEY]: SERVER_INFO },
          }
        : result;
    return { jsonrpc: '2.0', id, result: resultForEra };
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    return { jsonrpc: '2.0', id, error: { code: error.code, message: error.message } };
  }
}
