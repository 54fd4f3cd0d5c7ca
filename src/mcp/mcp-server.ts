import { McpServer, type ServerContext, type Tool } from '@modelcontextprotocol/server';
import { declaresTasksExtension } from '@modelcontextprotocol/server/ext/tasks';
import type { RuntimeDefinitions } from '../calls/runtime-definitions.ts';
import { redactRole } from '../calls/redaction.ts';
import { CancelledError } from '../calls/result.ts';
import { type CallContext, NO_PROGRESS } from '../calls/tool.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretResolver } from '../secrets/secret-resolver.ts';
import { completeArgument } from './completion.ts';
import {
  type ProtocolEra,
  type McpRequestContext,
  getJsonRpcMethod,
  SERVER_INFO,
} from './request-context.ts';
import { listPolicyResources } from './resources/policy-resources.ts';
import { getPrompt, buildInstructions, listPrompts } from './prompts.ts';
import { WORKSPACE_FILE_TEMPLATE, type ResourceService } from './resources/resource-service.ts';
import { rethrowUnknownTool } from './results.ts';
import { type OperationToolCaller, createTasksExtension } from './tool-calls/tasks.ts';
import { handleToolCall, type McpToolCall, type ToolCallDeps } from './tool-calls/handle-tool-call.ts';
import { asksForStructuredResult, formatToolList } from './tool-calls/result-format.ts';

/** The services that the MCP request handlers use. */
export interface McpServerDeps extends ToolCallDeps {
  resources: ResourceService;
  definitions: RuntimeDefinitions;
  secrets: SecretResolver;
}

/** Returns a signal that aborts together with `signal`, but with a `CancelledError` as its reason. */
function toCancellationSignal(signal: AbortSignal): AbortSignal {
  const controller = new AbortController();
  signal.addEventListener('abort', () =>
    controller.abort(new CancelledError('The client cancelled the call.')),
  );
  return controller.signal;
}

/** Creates the SDK server for one HTTP request or one stdio connection. It exposes only what the caller's role has. */
export async function createMcpServer(
  deps: McpServerDeps,
  requestContext: McpRequestContext,
  era: ProtocolEra,
): Promise<McpServer> {
  const { dispatcher, resources, secrets, retentionMs } = deps;
  const { caller, clientGone } = requestContext;
  const contextWithoutProgress: CallContext = { signal: clientGone, progress: NO_PROGRESS };

  const callOperationTool: OperationToolCaller = (tool, operationId) =>
    dispatcher.callBuiltIn(caller, tool, { operationId }, contextWithoutProgress).catch(rethrowUnknownTool);
  const offersTasks = era === 'modern' && dispatcher.hasBuiltIn(caller, 'operation_status');
  // Fall back to the secrets already in memory, so that a client can connect and list prompts while the store is down.
  const loadRedactor = () => secrets.loadRedactor(caller).catch(() => secrets.getCachedRedactor(caller));
  const loadInstructions = async (redactor: Redactor) => {
    const userPrompt = await deps.definitions.findUserPrompt(caller).catch(() => undefined);
    return buildInstructions(redactRole(caller.role, redactor), redactor.redactText(userPrompt));
  };
  const isHandshake =
    requestContext.isConnectionScoped ??
    ['initialize', 'server/discover'].includes(String(getJsonRpcMethod(requestContext.body)));
  const mcp = new McpServer(SERVER_INFO, {
    instructions: isHandshake ? await loadInstructions(await loadRedactor()) : undefined,
    extensions: offersTasks
      ? [createTasksExtension(callOperationTool, retentionMs, caller.policy.resultFormat)]
      : [],
  });
  const { server } = mcp;
  const resolveRequestContext = ({ mcpReq }: ServerContext): McpRequestContext =>
    requestContext.isConnectionScoped
      ? {
          ...requestContext,
          clientGone: toCancellationSignal(mcpReq.signal),
          revision: server.getNegotiatedProtocolVersion(),
        }
      : requestContext;

  server.registerCapabilities({
    tools: { listChanged: true },
    prompts: { listChanged: true },
    completions: {},
  });
  server.setRequestHandler('completion/complete', ({ params: { ref, argument } }) => ({
    completion: completeArgument(caller.role, ref, argument),
  }));
  server.setRequestHandler('prompts/list', async () => ({
    prompts: listPrompts(redactRole(caller.role, await loadRedactor())),
  }));
  server.setRequestHandler('prompts/get', async ({ params }) => {
    const redactor = await secrets.loadRedactor(caller);
    return getPrompt(redactRole(caller.role, redactor), await loadInstructions(redactor), params, redactor);
  });
  // The cast is safe because every input schema describes an object.
  server.setRequestHandler('tools/list', async () => ({
    tools: formatToolList(await dispatcher.listTools(caller), caller.policy) as Tool[],
  }));
  server.setRequestHandler('tools/call', ({ params: { name, arguments: args = {} } }, sdkContext) => {
    const { id, _meta } = sdkContext.mcpReq;
    const call: McpToolCall = {
      era,
      id,
      name,
      args,
      progressToken: _meta?.progressToken,
      supportsTasks: offersTasks && declaresTasksExtension(sdkContext),
      wantsStructured: asksForStructuredResult(_meta),
    };
    // Errors from `notify` are ignored, because it fails only if the client has disconnected.
    return handleToolCall(
      deps,
      resolveRequestContext(sdkContext),
      call,
      (notification) => void sdkContext.mcpReq.notify(notification).catch(() => {}),
    );
  });

  const canReadFiles = dispatcher.hasBuiltIn(caller, 'workspace_read');
  if (canReadFiles || caller.role.resources.size > 0) {
    server.registerCapabilities({ resources: { listChanged: true } });
    server.setRequestHandler('resources/list', ({ params }) =>
      resources.list(caller, params?.cursor, contextWithoutProgress),
    );
    server.setRequestHandler('resources/templates/list', () => ({
      resourceTemplates: [
        ...listPolicyResources(caller.role).templates,
        ...(canReadFiles ? [WORKSPACE_FILE_TEMPLATE] : []),
      ],
    }));
    server.setRequestHandler('resources/read', ({ params }, sdkContext) =>
      deps.cancellations.run(resolveRequestContext(sdkContext), era, sdkContext.mcpReq.id, async (signal) =>
        resources.read(
          caller,
          params.uri,
          { ...contextWithoutProgress, signal },
          await secrets.loadRedactor(caller),
        ),
      ),
    );
  }
  return mcp;
}
