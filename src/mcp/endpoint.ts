import { randomUUID } from 'node:crypto';
import { createMcpHandler, InMemoryServerEventBus, type McpHttpHandler } from '@modelcontextprotocol/server';
import type { Log } from '../telemetry/log.ts';
import { Cancellations } from './cancellations.ts';
import { responseTo } from './direct-call.ts';
import { type McpExchange, methodOf } from './exchange.ts';
import type { ListChanges } from './list-changes.ts';
import { createServer, type ServerParts } from './server.ts';
import { answerToolCall, type ToolCall } from './tool-call.ts';

/**
 * Serves every revision of MCP's Streamable HTTP transport, without storing sessions.
 *
 * A tool call takes one of two paths: `handleFastPathCall` if `parseFastPathCall` accepts it, and `handleWithSdk`
 * otherwise. Both lead to `handleToolCall`, which passes the call to the `ToolDispatcher`.
 */
export class McpEndpoint {
  readonly #parts: ServerParts;
  readonly #handler: McpHttpHandler;

  constructor(
    {
      calls,
      resources,
      additions,
      secrets,
    }: Pick<ServerParts, 'calls' | 'resources' | 'additions' | 'secrets'>,
    private readonly changes: ListChanges,
    retentionMs: number,
    log: Log,
  ) {
    this.#parts = {
      calls,
      retentionMs,
      resources,
      additions,
      secrets,
      cancellations: new Cancellations(),
    };
    this.#handler = createMcpHandler(
      // The cast is safe because `handleWithSdk` stores the context in `authInfo.extra`.
      ({ era, authInfo }) => createServer(this.#parts, authInfo?.extra?.context as McpExchange, era),
      { onerror: (error) => log.debug({ cause: error.message }, 'an MCP request was refused') },
    );
  }

  /** Runs a call that `parseFastPathCall` accepted, and returns its JSON-RPC response. `notify` sends progress. */
  answerCall(call: ToolCall, exchange: McpExchange, notify: (notification: object) => void): Promise<object> {
    return responseTo(call, answerToolCall(this.#parts, exchange, call, notify));
  }

  /**
   * Serves `subscriptions/listen` until `endSignal` aborts. Each subscription gets its own SDK handler, because a
   * handler sends every change to all of its subscribers.
   */
  async listen(request: Request, exchange: McpExchange, end: AbortSignal): Promise<Response> {
    const bus = new InMemoryServerEventBus();
    const handler = createMcpHandler(({ era }) => createServer(this.#parts, exchange, era), { bus });
    const response = await handler.fetch(request, { parsedBody: exchange.body });
    const unwatch = this.changes.watch(exchange.caller, (list) => {
      if (!exchange.congested()) bus.publish({ kind: `${list}_list_changed` });
    });
    const finish = () => {
      unwatch();
      void handler.close();
    };
    if (end.aborted) finish();
    else end.addEventListener('abort', finish);
    return response;
  }

  /** Passes any other request to the MCP SDK, and returns the SDK's response. */
  async answer(request: Request, exchange: McpExchange): Promise<Response> {
    this.#parts.cancellations.hear(exchange);
    // The SDK never receives the token, so it cannot leak it.
    const authInfo = {
      token: '',
      clientId: exchange.caller.subject,
      scopes: [],
      extra: { context: exchange },
    };
    const response = await this.#handler.fetch(request, { authInfo, parsedBody: exchange.body });
    // The session id only distinguishes this client's request ids from those of other clients, for cancellation.
    if (methodOf(exchange.body) === 'initialize' && response.ok)
      response.headers.set('mcp-session-id', randomUUID());
    return response;
  }
}
