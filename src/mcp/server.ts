import { McpServer, type ServerContext, type Tool } from '@modelcontextprotocol/server';
import { declaresTasksExtension } from '@modelcontextprotocol/server/ext/tasks';
import type { Additions } from '../calls/additions.ts';
import { redactRole } from '../calls/redaction.ts';
import { Cancelled } from '../calls/result.ts';
import { type CallContext, NO_PROGRESS } from '../calls/tool.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import { complete } from './completion.ts';
import { type Era, type McpExchange, methodOf, SERVER_INFO } from './exchange.ts';
import { listPolicyResources } from './policy-resources.ts';
import { getPrompt, instructionsFor, listPrompts } from './prompts.ts';
import { FILE_TEMPLATE, type Resources } from './resources.ts';
import { rethrowUnknownTool } from './results.ts';
import { type AskAbout, tasksExtension } from './tasks.ts';
import { answerToolCall, type ToolCall, type ToolCallParts } from './tool-call.ts';

/** The services that the MCP request handlers use. */
export interface ServerParts extends ToolCallParts {
  resources: Resources;
  additions: Additions;
  secrets: SecretKeeper;
}

/** Returns a signal that aborts together with `signal`, but with a `Cancelled` error as its reason. */
function asCancellation(signal: AbortSignal): AbortSignal {
  const cancellation = new AbortController();
  signal.addEventListener('abort', () => cancellation.abort(new Cancelled('The client cancelled the call.')));
  return cancellation.signal;
}

/** Creates the SDK server for one HTTP request or one stdio connection. It exposes only what the caller's role has. */
export async function createServer(parts: ServerParts, exchange: McpExchange, era: Era): Promise<McpServer> {
  const { calls, resources, secrets, retentionMs } = parts;
  const { caller, gone } = exchange;
  const quiet: CallContext = { signal: gone, progress: NO_PROGRESS };

  const ask: AskAbout = (tool, operationId) =>
    calls.callBuiltIn(caller, tool, { operationId }, quiet).catch(rethrowUnknownTool);
  const offersTasks = era === 'modern' && calls.hasBuiltIn(caller, 'operation_status');
  // Fall back to the secrets already in memory, so that a client can connect and list prompts while the store is down.
  const loadRedactor = () => secrets.loadRedactor(caller).catch(() => secrets.redactor(caller));
  const instructions = async (redactor: Redactor) => {
    const ownPrompt = await parts.additions.ownPrompt(caller).catch(() => undefined);
    return instructionsFor(redactRole(caller.role, redactor), redactor.text(ownPrompt));
  };
  const isGreeting =
    exchange.lasting ?? ['initialize', 'server/discover'].includes(String(methodOf(exchange.body)));
  const mcp = new McpServer(SERVER_INFO, {
    instructions: isGreeting ? await instructions(await loadRedactor()) : undefined,
    extensions: offersTasks ? [tasksExtension(ask, retentionMs)] : [],
  });
  const { server } = mcp;
  const exchangeOf = ({ mcpReq }: ServerContext): McpExchange =>
    exchange.lasting
      ? { ...exchange, gone: asCancellation(mcpReq.signal), revision: server.getNegotiatedProtocolVersion() }
      : exchange;

  server.registerCapabilities({
    tools: { listChanged: true },
    prompts: { listChanged: true },
    completions: {},
  });
  server.setRequestHandler('completion/complete', ({ params: { ref, argument } }) => ({
    completion: complete(caller.role, ref, argument),
  }));
  server.setRequestHandler('prompts/list', async () => ({
    prompts: listPrompts(redactRole(caller.role, await loadRedactor())),
  }));
  server.setRequestHandler('prompts/get', async ({ params }) => {
    const redactor = await secrets.loadRedactor(caller);
    return getPrompt(redactRole(caller.role, redactor), await instructions(redactor), params, redactor);
  });
  // The cast is safe because every input schema describes an object.
  server.setRequestHandler('tools/list', async () => ({ tools: (await calls.listAllFor(caller)) as Tool[] }));
  server.setRequestHandler('tools/call', ({ params: { name, arguments: args = {} } }, context) => {
    const { id, _meta } = context.mcpReq;
    const call: ToolCall = {
      era,
      id,
      name,
      args,
      progressToken: _meta?.progressToken,
      takesTask: offersTasks && declaresTasksExtension(context),
    };
    // Errors from `notify` are ignored, because it fails only if the client has disconnected.
    return answerToolCall(
      parts,
      exchangeOf(context),
      call,
      (notification) => void context.mcpReq.notify(notification).catch(() => {}),
    );
  });

  const readsFiles = calls.hasBuiltIn(caller, 'workspace_read');
  if (readsFiles || caller.role.resources.size > 0) {
    server.registerCapabilities({ resources: { listChanged: true } });
    server.setRequestHandler('resources/list', ({ params }) => resources.list(caller, params?.cursor, quiet));
    server.setRequestHandler('resources/templates/list', () => ({
      resourceTemplates: [
        ...listPolicyResources(caller.role).templates,
        ...(readsFiles ? [FILE_TEMPLATE] : []),
      ],
    }));
    server.setRequestHandler('resources/read', ({ params }, context) =>
      parts.cancellations.run(exchangeOf(context), era, context.mcpReq.id, async (signal) =>
        resources.read(caller, params.uri, { ...quiet, signal }, await secrets.loadRedactor(caller)),
      ),
    );
  }
  return mcp;
}
