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

/** All that the SDK reads of a request's headers. */
const HEADERS = ['accept', 'content-type', 'mcp-protocol-version', 'mcp-method', 'mcp-name'];

export function mcpRoute(
  entrance: Entrance,
  { endpoint, streams, bodyLimit }: { endpoint: McpEndpoint; streams: NoticeStreams; bodyLimit: number },
): RequestHandler<{ room?: string }> {
  const parseJson = express.json({ limit: bodyLimit });
  const turnstile = new Turnstile(Math.max(2, availableParallelism()));

  return async (request, response) => {
    // The token comes first, so that only a known caller can make the gateway hold a body.
    const arrival = await entrance(request, response, request.params.room);
    const { caller } = arrival;
    const session = request.get('mcp-session-id');
    if (request.method === 'GET' && request.get('accept')?.includes('text/event-stream'))
      return streams.serve(caller, session, streams.admit(caller, arrival.expiresAt, response), response);
    if (request.method !== 'POST') {
      throw new HttpError(
        405,
        'method_not_allowed',
        'This endpoint keeps no sessions. It takes POST, and a GET that accepts text/event-stream.',
        { Allow: 'GET, POST' },
      );
    }
    const body = await new Promise<unknown>((resolve, reject) => {
      parseJson(request, response, (error?: unknown) =>
        error instanceof Error ? reject(error) : resolve(request.body),
      );
    });

    if (concernsTheRoom(body, caller.role.serverTools.servers.length > 0) && (await arrival.handOn(body)))
      return;

    const { signal: gone } = clientGone(response);
    const exchange = {
      caller,
      body,
      revision: request.get('mcp-protocol-version'),
      session,
      gone: arrival.cancelled ?? gone,
      stopping: arrival.stopping,
      congested: () => response.writableNeedDrain,
    };

    if (methodOf(body) === 'subscriptions/listen') {
      const end = streams.admit(caller, arrival.expiresAt, response);
      return relay(await endpoint.listen(webRequest(request.headers, gone), exchange, end), response, gone);
    }
    await turnstile.pass(caller.tenant, async () => {
      const call = plainToolCall(request.headers, body);
      if (!call)
        return relay(await endpoint.answer(webRequest(request.headers, gone), exchange), response, gone);
      const outlet = new Outlet(response);
      await outlet.finish(endpoint.answerCall(call, exchange, (notification) => outlet.notify(notification)));
    });
  };
}

/** Any replica can say what a role has, unless that includes other servers' tools. The rest is for the one that holds the room. */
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

function webRequest(all: IncomingHttpHeaders, signal: AbortSignal): Request {
  const headers = HEADERS.flatMap((name): [string, string][] =>
    all[name] ? [[name, String(all[name])]] : [],
  );
  return new Request('http://warroom/mcp', { method: 'POST', headers, signal });
}

/** Unlike the SDK's own adapter, this leaves the response's back-pressure for progress to see. */
async function relay(answer: Response, response: ServerResponse, gone: AbortSignal): Promise<void> {
  response.statusCode = answer.status;
  for (const [name, value] of answer.headers) response.setHeader(name, value);
  if (!answer.body || answer.headers.get('content-type') !== 'text/event-stream') {
    return void response.end(Buffer.from(await answer.arrayBuffer()));
  }
  response.flushHeaders();
  try {
    await writeBody(response, answer.body, gone);
    response.end();
  } catch (error) {
    if (!gone.aborted) throw error;
  }
}
