import { randomUUID } from 'node:crypto';
import { createMcpHandler, InMemoryServerEventBus, type McpHttpHandler } from '@modelcontextprotocol/server';
import type { Log } from '../telemetry/log.ts';
import { Cancellations } from './cancellations.ts';
import { responseTo } from './direct-call.ts';
import { type McpExchange, methodOf } from './exchange.ts';
import type { ListChanges } from './list-changes.ts';
import { createServer, type ServerParts } from './server.ts';
import { answerToolCall, type ToolCall } from './tool-call.ts';

/** Every revision of MCP's Streamable HTTP, with no state between requests. */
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
      // The cast is safe: `answer` put it there.
      ({ era, authInfo }) => createServer(this.#parts, authInfo?.extra?.exchange as McpExchange, era),
      { onerror: (error) => log.debug({ cause: error.message }, 'an MCP request was turned away') },
    );
  }

  /** The response to a call that `plainToolCall` has recognised. */
  answerCall(call: ToolCall, exchange: McpExchange, notify: (notification: object) => void): Promise<object> {
    return responseTo(call, answerToolCall(this.#parts, exchange, call, notify));
  }

  /** For `subscriptions/listen`. It gets a handler of its own, since a handler tells all its listeners of every change. */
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

  async answer(request: Request, exchange: McpExchange): Promise<Response> {
    this.#parts.cancellations.hear(exchange);
    // The SDK gets no token, so it can leak none.
    const authInfo = { token: '', clientId: exchange.caller.subject, scopes: [], extra: { exchange } };
    const response = await this.#handler.fetch(request, { authInfo, parsedBody: exchange.body });
    // The session only tells this client's request ids from another's, for cancelling.
    if (methodOf(exchange.body) === 'initialize' && response.ok)
      response.headers.set('mcp-session-id', randomUUID());
    return response;
  }
}
