import { McpServer, type Tool } from '@modelcontextprotocol/server';
import { declaresTasksExtension } from '@modelcontextprotocol/server/ext/tasks';
import { type CallContext, NO_PROGRESS } from '../calls/tool.ts';
import { type Era, type McpExchange, SERVER_INFO } from './exchange.ts';
import { FILE_TEMPLATE, type Resources } from './resources.ts';
import { rethrowUnknownTool } from './results.ts';
import { type AskAbout, tasksExtension } from './tasks.ts';
import { answerToolCall, type ToolCallParts } from './tool-call.ts';

const INSTRUCTIONS =
  'These tools run in your war room: a container without network, whose files are in /workspace. ' +
  'Paths start there. A command that takes long answers "running" with an operationId: pass it to operation_wait.';

export interface ServerParts extends ToolCallParts {
  resources: Resources;
}

/** The server for one request. It lives no longer, and shows only what the caller's role has. */
export function createServer(parts: ServerParts, exchange: McpExchange, era: Era): McpServer {
  const { calls, resources, retentionMs } = parts;
  const { caller, gone } = exchange;
  const quiet: CallContext = { signal: gone, progress: NO_PROGRESS };

  const ask: AskAbout = (tool, operationId) =>
    calls.callBuiltIn(caller, tool, { operationId }, quiet).catch(rethrowUnknownTool);
  const offersTasks = era === 'modern' && calls.hasBuiltIn(caller.role, 'operation_status');
  const { description } = caller.role;
  const mcp = new McpServer(SERVER_INFO, {
    instructions: description ? `${INSTRUCTIONS}\nYour role: ${description}` : INSTRUCTIONS,
    extensions: offersTasks ? [tasksExtension(ask, retentionMs)] : [],
  });
  const { server } = mcp;

  server.registerCapabilities({ tools: {} });
  // The cast is safe: every input schema is that of an object.
  server.setRequestHandler('tools/list', () => ({ tools: calls.listFor(caller.role) as Tool[] }));
  server.setRequestHandler('tools/call', ({ params: { name, arguments: args = {} } }, context) => {
    const { id, _meta } = context.mcpReq;
    const call = {
      era,
      id,
      name,
      args,
      progressToken: _meta?.progressToken,
      takesTask: offersTasks && declaresTasksExtension(context),
    };
    // A notification fails only where the client has gone.
    return answerToolCall(
      parts,
      exchange,
      call,
      (notification) => void context.mcpReq.notify(notification).catch(() => {}),
    );
  });

  if (calls.hasBuiltIn(caller.role, 'workspace_read')) {
    server.registerCapabilities({ resources: {} });
    server.setRequestHandler('resources/list', ({ params }) => resources.list(caller, params?.cursor, quiet));
    server.setRequestHandler('resources/templates/list', () => ({ resourceTemplates: [FILE_TEMPLATE] }));
    server.setRequestHandler('resources/read', ({ params }) => resources.read(caller, params.uri, quiet));
  }
  return mcp;
}
