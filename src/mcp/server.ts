import { McpServer, type ServerContext, type Tool } from '@modelcontextprotocol/server';
import { declaresTasksExtension } from '@modelcontextprotocol/server/ext/tasks';
import type { Calls } from '../calls/calls.ts';
import { type CallContext, NO_PROGRESS } from '../calls/tool.ts';
import { VERSION } from '../package.ts';
import type { Cancellations } from './cancellations.ts';
import { type McpExchange, methodOf } from './exchange.ts';
import { ProgressStream, type Update } from './progress.ts';
import { FILE_TEMPLATE, type Resources } from './resources.ts';
import { rethrowUnknownTool, toolResult } from './results.ts';
import { type AskAbout, taskHandle, tasksExtension } from './tasks.ts';

const INSTRUCTIONS =
  'These tools run in your war room: a container without network, whose files are in /workspace. ' +
  'Paths start there. A command that takes long answers "running" with an operationId: pass it to operation_wait.';

export interface ServerParts {
  calls: Calls;
  resources: Resources;
  cancellations: Cancellations;
  /** How long a finished operation can be asked about. */
  retentionMs: number;
}

/** The server for one request. It lives no longer, and shows only what the caller's role has. */
export function createServer(parts: ServerParts, exchange: McpExchange, era: 'legacy' | 'modern'): McpServer {
  const { calls, resources, cancellations, retentionMs } = parts;
  const { caller, gone } = exchange;
  const quiet: CallContext = { signal: gone, progress: NO_PROGRESS };
  const method = methodOf(exchange.body);

  const ask: AskAbout = (tool, operationId) =>
    calls.callBuiltIn(caller, tool, { operationId }, quiet).catch(rethrowUnknownTool);
  const offersTasks = era === 'modern' && calls.hasBuiltIn(caller.role, 'operation_status');
  // A call needs none of what the extension sets up, and is the request whose time counts.
  const extensions = offersTasks && method !== 'tools/call' ? [tasksExtension(ask, retentionMs)] : [];
  const instructions = [INSTRUCTIONS, caller.role.description && `Your role: ${caller.role.description}`]
    .filter(Boolean)
    .join('\n');
  const mcp = new McpServer({ name: 'warroom', version: VERSION }, { instructions, extensions });
  const { server } = mcp;
  server.registerCapabilities({ tools: {} });

  server.setRequestHandler('tools/call', async ({ params }, context) => {
    const progress = progressFor(context, exchange);
    const call = (signal: AbortSignal) =>
      calls.call(caller, params.name, params.arguments ?? {}, { signal, progress: progress ?? NO_PROGRESS });
    // Only from 2026-07-28 on does a closed connection mean that the call is cancelled.
    const result = await (
      era === 'modern' ? call(gone) : cancellations.track(exchange, context.mcpReq.id, call)
    )
      .catch(rethrowUnknownTool)
      .finally(() => progress?.stop());
    const started = result.data.status === 'running' && result.data.tool === params.name;
    return started && offersTasks && declaresTasksExtension(context)
      ? taskHandle(result, retentionMs)
      : toolResult(result);
  });
  if (method === 'tools/call') return mcp;

  // The cast is safe: every input schema is that of an object.
  server.setRequestHandler('tools/list', () => ({ tools: calls.listFor(caller.role) as Tool[] }));
  if (calls.hasBuiltIn(caller.role, 'workspace_read')) {
    server.registerCapabilities({ resources: {} });
    server.setRequestHandler('resources/list', ({ params }) => resources.list(caller, params?.cursor, quiet));
    server.setRequestHandler('resources/templates/list', () => ({ resourceTemplates: [FILE_TEMPLATE] }));
    server.setRequestHandler('resources/read', ({ params }) => resources.read(caller, params.uri, quiet));
  }
  return mcp;
}

function progressFor({ mcpReq }: ServerContext, exchange: McpExchange): ProgressStream | undefined {
  const progressToken = mcpReq._meta?.progressToken;
  if (progressToken === undefined) return undefined;
  let progress = 0;
  const send = ({ message, output, alerts }: Update) => {
    const _meta = { 'warroom/output': output, 'warroom/alerts': alerts };
    const params = { progressToken, progress: ++progress, message: message || undefined, _meta };
    // It fails only where the client has gone.
    mcpReq.notify({ method: 'notifications/progress', params }).catch(() => {});
  };
  return new ProgressStream(send, () => exchange.gone.aborted || exchange.congested());
}
