import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import { availableParallelism } from 'node:os';
import express, { type RequestHandler } from 'express';
import { plainToolCall } from '../mcp/direct-call.ts';
import type { McpEndpoint } from '../mcp/endpoint.ts';
import { methodOf } from '../mcp/exchange.ts';
import { clientGone, writeBody } from './client-gone.ts';
import type { Entrance } from './entrance.ts';
import { HttpError } from './http-error.ts';
import type { NoticeStreams } from './notice-streams.ts';
import { Outlet } from './outlet.ts';
import { Turnstile } from './turnstile.ts';

/** The only request headers that the MCP SDK reads. */
const HEADERS = ['accept', 'content-type', 'mcp-protocol-version', 'mcp-method', 'mcp-name'];

export interface McpRouteDeps {
  endpoint: McpEndpoint;
  streams: NoticeStreams;
  /** The maximum size of a request's body, in bytes. */
  bodyLimit: number;
}

/**
 * Creates the handler of the MCP endpoint. Every tool call over HTTP starts here, and takes these steps:
 *
 * 1. Authenticate the request, which yields the caller: tenant, room, role and policy.
 * 2. Parse the JSON-RPC body.
 * 3. Forward the request if another replica owns the room. That replica runs this same handler on its peer port.
 * 4. Wait for a slot in the tenant's concurrency limit.
 * 5. Pass the message to `McpEndpoint`, which calls `ToolDispatcher`, and write the response.
 *
 * A request that only listens for notifications gets a long-lived stream instead.
 */
export function mcpRoute(
  entrance: Entrance,
  { endpoint, streams, bodyLimit }: McpRouteDeps,
): RequestHandler<{ room?: string }> {
  const parseJson = express.json({ limit: bodyLimit });
  const turnstile = new Turnstile(Math.max(2, availableParallelism()));

  return async (request, response) => {
    // 1. Authenticate first, so that only a known caller can make the gateway buffer a body.
    const arrival = await entrance(request, response, request.params.room);
    const { caller } = arrival;
    const session = request.get('mcp-session-id');

    // Clients of MCP revisions before 2026-07-28 listen for notifications with a GET.
    if (request.method === 'GET' && request.get('accept')?.includes('text/event-stream')) {
      const end = streams.admit(caller, arrival.expiresAt, response);
      return streams.serve(caller, session, end, response);
    }
    if (request.method !== 'POST') {
      throw new HttpError(
        405,
        'method_not_allowed',
        'This endpoint keeps no sessions. It takes POST, and a GET that accepts text/event-stream.',
        { Allow: 'GET, POST' },
      );
    }

    // 2. Parse the body.
    const body = await new Promise<unknown>((resolve, reject) => {
      parseJson(request, response, (error?: unknown) =>
        error instanceof Error ? reject(error) : resolve(request.body),
      );
    });

    // 3. Forward the request if it needs the room and another replica owns that room.
    const hasServers = caller.role.serverTools.servers.length > 0;
    if (concernsTheRoom(body, hasServers)) {
      const wasForwarded = await arrival.handOn(body);
      if (wasForwarded) return;
    }

    const { signal: disconnected } = clientGone(response);
    const exchange = {
      caller,
      body,
      revision: request.get('mcp-protocol-version'),
      session,
      gone: arrival.cancelled ?? disconnected,
      stopping: arrival.stopping,
      congested: () => response.writableNeedDrain,
    };

    // Clients of MCP revision 2026-07-28 listen for notifications with this method.
    if (methodOf(body) === 'subscriptions/listen') {
      const end = streams.admit(caller, arrival.expiresAt, response);
      return relay(
        await endpoint.listen(webRequest(request.headers, disconnected), exchange, end),
        response,
        disconnected,
      );
    }

    // 4. Wait for a slot.
    await turnstile.pass(caller.tenant, async () => {
      // 5. A single, well-formed `tools/call` skips the SDK's server and transport, which cost as much as running a
      // command. The SDK handles every other message.
      const call = plainToolCall(request.headers, body);
      if (call) {
        const outlet = new Outlet(response);
        const result = endpoint.answerCall(call, exchange, (notification) => outlet.notify(notification));
        await outlet.finish(result);
      } else {
        const answer = await endpoint.answer(webRequest(request.headers, disconnected), exchange);
        await relay(answer, response, disconnected);
      }
    });
  };
}

/**
 * Returns whether the body has a message that only the replica that owns the room can handle. Any replica can list
 * what a role offers, except that listing the tools of upstream MCP servers needs the room.
 */
function concernsTheRoom(body: unknown, hasServers: boolean): boolean {
  const inRoom = /^(tools\/call|resources\/(list|read)|tasks\/.*|notifications\/cancelled)$/;
  return [body]
    .flat()
    .map(methodOf)
    .some(
      (method) =>
        typeof method === 'string' && (inRoom.test(method) || (hasServers && method === 'tools/list')),
    );
}

/** Creates the Fetch API request that the SDK expects. It has no body, because the parsed body is passed separately. */
function webRequest(all: IncomingHttpHeaders, signal: AbortSignal): Request {
  const headers = HEADERS.flatMap((name): [string, string][] =>
    all[name] ? [[name, String(all[name])]] : [],
  );
  return new Request('http://warroom/mcp', { method: 'POST', headers, signal });
}

/**
 * Copies the SDK's Fetch API response to Node's response. Unlike the SDK's own adapter, this keeps backpressure
 * visible on `response`, which progress reporting uses to detect a slow client.
 */
async function relay(answer: Response, response: ServerResponse, disconnected: AbortSignal): Promise<void> {
  response.statusCode = answer.status;
  for (const [name, value] of answer.headers) response.setHeader(name, value);
  if (!answer.body || answer.headers.get('content-type') !== 'text/event-stream') {
    return void response.end(Buffer.from(await answer.arrayBuffer()));
  }
  response.flushHeaders();
  try {
    await writeBody(response, answer.body, disconnected);
    response.end();
  } catch (error) {
    if (!disconnected.aborted) throw error;
  }
}
