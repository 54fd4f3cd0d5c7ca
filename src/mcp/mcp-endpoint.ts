import { randomUUID } from 'node:crypto';
import { createMcpHandler, InMemoryServerEventBus, type McpHttpHandler } from '@modelcontextprotocol/server';
import type { Log } from '../telemetry/log.ts';
import { CancellationRegistry } from './cancellation-registry.ts';
import { toJsonRpcResponse } from './tool-calls/fast-path.ts';
import { type McpRequestContext, getJsonRpcMethod } from './request-context.ts';
import type { ListChangeWatcher } from './list-change-watcher.ts';
import { createMcpServer, type McpServerDeps } from './mcp-server.ts';
import { handleToolCall, type McpToolCall } from './tool-calls/handle-tool-call.ts';

/**
 * Serves every revision of MCP's Streamable HTTP transport, without storing sessions.
 *
 * A tool call takes one of two paths: `handleFastPathCall` if `parseFastPathCall` accepts it, and `handleWithSdk`
 * otherwise. Both lead to `handleToolCall`, which passes the call to the `ToolDispatcher`.
 */
export class McpEndpoint {
  readonly #deps: McpServerDeps;
  readonly #sdkHandler: McpHttpHandler;

  constructor(
    {
      dispatcher,
      resources,
      definitions,
      secrets,
    }: Pick<McpServerDeps, 'dispatcher' | 'resources' | 'definitions' | 'secrets'>,
    private readonly listChanges: ListChangeWatcher,
    retentionMs: number,
    log: Log,
  ) {
    this.#deps = {
      dispatcher,
      retentionMs,
      resources,
      definitions,
      secrets,
      cancellations: new CancellationRegistry(),
    };
    this.#sdkHandler = createMcpHandler(
      // The cast is safe because `handleWithSdk` stores the context in `authInfo.extra`.
      ({ era, authInfo }) => createMcpServer(this.#deps, authInfo?.extra?.context as McpRequestContext, era),
      { onerror: (error) => log.debug({ cause: error.message }, 'an MCP request was refused') },
    );
  }

  /** Runs a call that `parseFastPathCall` accepted, and returns its JSON-RPC response. `notify` sends progress. */
  handleFastPathCall(
    call: McpToolCall,
    requestContext: McpRequestContext,
    notify: (notification: object) => void,
  ): Promise<object> {
    return toJsonRpcResponse(call, handleToolCall(this.#deps, requestContext, call, notify));
  }

  /**
   * Serves `subscriptions/listen` until `endSignal` aborts. Each subscription gets its own SDK handler, because a
   * handler sends every change to all of its subscribers.
   */
  async handleSubscription(
    request: Request,
    requestContext: McpRequestContext,
    endSignal: AbortSignal,
  ): Promise<Response> {
    const bus = new InMemoryServerEventBus();
    const handler = createMcpHandler(({ era }) => createMcpServer(this.#deps, requestContext, era), { bus });
    const response = await handler.fetch(request, { parsedBody: requestContext.body });
    const unwatch = this.listChanges.watch(requestContext.caller, (list) => {
      if (!requestContext.isCongested()) bus.publish({ kind: `${list}_list_changed` });
    });
    const finish = () => {
      unwatch();
      void handler.close();
    };
    if (endSignal.aborted) finish();
    else endSignal.addEventListener('abort', finish);
    return response;
  }

  /** Passes any other request to the MCP SDK, and returns the SDK's response. */
  async handleWithSdk(request: Request, requestContext: McpRequestContext): Promise<Response> {
    this.#deps.cancellations.applyCancellations(requestContext);
    // The SDK never receives the token, so it cannot leak it.
    const authInfo = {
      token: '',
      clientId: requestContext.caller.subject,
      scopes: [],
      extra: { context: requestContext },
    };
    const response = await this.#sdkHandler.fetch(request, { authInfo, parsedBody: requestContext.body });
    // The session id only distinguishes this client's request ids from those of other clients, for cancellation.
    if (getJsonRpcMethod(requestContext.body) === 'initialize' && response.ok)
      response.headers.set('mcp-session-id', randomUUID());
    return response;
  }
}
