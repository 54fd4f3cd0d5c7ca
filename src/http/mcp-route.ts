import express, {
  type Request as ExpressRequest,
  type RequestHandler,
  type Response as ExpressResponse,
} from 'express';
import type { McpEndpoint } from '../mcp/endpoint.ts';
import { clientGone, writeBody } from './client-gone.ts';
import type { Door } from './door.ts';
import { HttpError } from './http-error.ts';

/** All that the SDK reads of a request's headers. */
const HEADERS = ['accept', 'content-type', 'mcp-protocol-version', 'mcp-method', 'mcp-name'];

export function mcpRoute(
  door: Door,
  endpoint: McpEndpoint,
  bodyLimit: number,
): RequestHandler<{ room?: string }> {
  const parseJson = express.json({ limit: bodyLimit });
  const readBody = (request: ExpressRequest, response: ExpressResponse) =>
    new Promise<unknown>((resolve, reject) => {
      parseJson(request, response, (error?: unknown) =>
        error instanceof Error ? reject(error) : resolve(request.body),
      );
    });

  return async (request, response) => {
    // The token comes first, so that only a known caller can make the gateway hold a body.
    const caller = await door.enter(request, request.params.room);
    if (request.method !== 'POST') {
      throw new HttpError(
        405,
        'method_not_allowed',
        'This endpoint keeps no sessions, and takes only POST.',
        { Allow: 'POST' },
      );
    }
    const body = await readBody(request, response);
    const { signal: gone } = clientGone(response);
    const headers = HEADERS.flatMap((name): [string, string][] =>
      request.headers[name] ? [[name, String(request.headers[name])]] : [],
    );
    const answer = await endpoint.answer(
      new Request('http://warroom/mcp', { method: 'POST', headers, signal: gone }),
      {
        caller,
        body,
        session: request.get('mcp-session-id'),
        gone,
        congested: () => response.writableNeedDrain,
      },
    );

    response.status(answer.status);
    for (const [name, value] of answer.headers) response.setHeader(name, value);
    if (!answer.body || answer.headers.get('content-type') !== 'text/event-stream') {
      return void response.end(Buffer.from(await answer.arrayBuffer()));
    }
    // The headers go with the first event if that comes soon, and alone if not: a client may wait for them.
    const flush = setTimeout(() => response.flushHeaders(), 50);
    try {
      await writeBody(response, answer.body, gone);
      response.end();
    } catch (error) {
      if (!gone.aborted) throw error;
    } finally {
      clearTimeout(flush);
    }
  };
}
