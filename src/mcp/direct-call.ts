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
import { isRecord } from '../policy/nesting.ts';
import { type Era, methodOf, SERVER_INFO } from './exchange.ts';
import type { ToolCall } from './tool-call.ts';

const MODERN = '2026-07-28';
const LEGACY = new Set([undefined, '2025-03-26', '2025-06-18', '2025-11-25']);

function isId(value: unknown): value is string | number {
  return typeof value === 'string' || Number.isSafeInteger(value);
}

/** Returns the request's protocol era, or `undefined` if its headers are ones that only the SDK should handle. */
function eraOf(headers: IncomingHttpHeaders, body: unknown, name: string): Era | undefined {
  const [version, method] = [headers['mcp-protocol-version']?.toString(), headers['mcp-method']?.toString()];
  const route = classifyInboundRequest({
    httpMethod: 'POST',
    protocolVersionHeader: version,
    mcpMethodHeader: method,
    body,
  });
  if (route.kind === 'modern')
    return version === MODERN && method && headers['mcp-name'] === name ? 'modern' : undefined;
  const acceptsBoth = ['application/json', 'text/event-stream'].every((type) =>
    headers.accept?.includes(type),
  );
  return route.kind === 'legacy' && acceptsBoth && LEGACY.has(version) ? 'legacy' : undefined;
}

/** Returns the tool call if the request qualifies for the fast path, or `undefined` if the SDK must handle it. */
export function plainToolCall(headers: IncomingHttpHeaders, body: unknown): ToolCall | undefined {
  if (methodOf(body) !== 'tools/call' || !isRecord(body) || !isRecord(body.params) || !isId(body.id))
    return undefined;
  const { name, arguments: args = {}, _meta: meta = {}, ...others } = body.params;
  if (typeof name !== 'string' || !isRecord(args) || !isRecord(meta) || Object.keys(others).length > 0)
    return undefined;
  const { progressToken, [CLIENT_CAPABILITIES_META_KEY]: capabilities } = meta;
  const era = eraOf(headers, body, name);
  if (!era || (progressToken !== undefined && !isId(progressToken))) return undefined;
  const extensions = era === 'modern' && isRecord(capabilities) ? capabilities.extensions : undefined;
  return {
    era,
    id: body.id,
    name,
    args,
    progressToken,
    takesTask: isRecord(extensions) && TASKS_EXTENSION_ID in extensions,
  };
}

/** Wraps the call's result, or its `ProtocolError`, in a JSON-RPC response as the SDK would. Rethrows other errors. */
export async function responseTo({ era, id }: ToolCall, answer: Promise<CallToolResult>): Promise<object> {
  try {
    const result = await answer;
    const stamped =
      era === 'modern'
        ? {
            resultType: 'complete',
            ...result,
            _meta: { ...result._meta, [SERVER_INFO_META_KEY]: SERVER_INFO },
          }
        : result;
    return { jsonrpc: '2.0', id, result: stamped };
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    return { jsonrpc: '2.0', id, error: { code: error.code, message: error.message } };
  }
}
