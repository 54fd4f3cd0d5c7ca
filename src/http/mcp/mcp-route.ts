import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import { availableParallelism } from 'node:os';
import express, { type RequestHandler } from 'express';
import { parseFastPathCall } from '../../mcp/tool-calls/fast-path.ts';
import type { McpEndpoint } from '../../mcp/mcp-endpoint.ts';
import type { McpRequestContext } from '../../mcp/request-context.ts';
import { getJsonRpcMethod } from '../../mcp/request-context.ts';
import { abortOnDisconnect, writeWithBackpressure } from '../client-connection.ts';
import type { AuthenticateRequest } from '../auth/authenticate-request.ts';
import { HttpError } from '../http-error.ts';
import type { NotificationStreamRegistry } from './notification-stream-registry.ts';
import { McpResponse } from './mcp-response.ts';
import { TenantThrottle } from './tenant-throttle.ts';

/** The only request headers that the MCP SDK reads. */
const SDK_HEADERS = ['accept', 'content-type', 'mcp-protocol-version', 'mcp-method', 'mcp-name'];

export interface McpRouteDeps {
  endpoint: McpEndpoint;
  notificationStreams: NotificationStreamRegistry;
  /** The maximum size of a request's body, in bytes. */
  bodyLimit: number;
}

/**
 * Creates the handler of the MCP endpoint. Every tool call over HTTP starts here, and takes these steps:
 *
 * 1. Authenticate the request, which yields the caller: tenant, room, role and policy.
 * 2. Parse the JSON-RPC body.
 * 3. Forward the request if another replica owns the room. That replica runs this same handler on its peer port.
 * 4. Wait for the tenant's turn, so that one tenant's burst does not delay the others.
 * 5. Pass the message to `McpEndpoint`, which calls `ToolDispatcher`, and write the response.
 *
 * A request that only listens for notifications gets a long-lived stream instead.
 */
export function createMcpRoute(
  authenticateRequest: AuthenticateRequest,
  { endpoint, notificationStreams, bodyLimit }: McpRouteDeps,
): RequestHandler<{ room?: string }> {
  const parseJson = express.json({ limit: bodyLimit });
  const throttle = new TenantThrottle(Math.max(2, availableParallelism()));

  return async (request, response) => {
    // 1. Authenticate first, so that only a known caller can make the gateway buffer a body.
    const authenticated = await authenticateRequest(request, response, request.params.room);
    const { caller } = authenticated;
    const sessionId = request.get('mcp-session-id');

    // Clients of MCP revisions before 2026-07-28 listen for notifications with a GET.
    if (request.method === 'GET' && request.get('accept')?.includes('text/event-stream')) {
      const endSignal = notificationStreams.register(caller, authenticated.expiresAt, response);
      return notificationStreams.serveGetStream(caller, sessionId, endSignal, response);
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
    const hasUpstreamServers = caller.role.serverTools.servers.length > 0;
    if (isForRoomOwner(body, hasUpstreamServers)) {
      const wasForwarded = await authenticated.forwardIfRemote(body);
      if (wasForwarded) return;
    }

    const { signal: disconnected } = abortOnDisconnect(response);
    const requestContext: McpRequestContext = {
      caller,
      body,
      revision: request.get('mcp-protocol-version'),
      sessionId,
      clientGone: authenticated.cancelled ?? disconnected,
      stopping: authenticated.stopping,
      isCongested: () => response.writableNeedDrain,
    };

    // Clients of MCP revision 2026-07-28 listen for notifications with this method.
    if (getJsonRpcMethod(body) === 'subscriptions/listen') {
      const endSignal = notificationStreams.register(caller, authenticated.expiresAt, response);
      return writeSdkResponse(
        await endpoint.handleSubscription(
          toSdkRequest(request.headers, disconnected),
          requestContext,
          endSignal,
        ),
        response,
        disconnected,
      );
    }

    // 4. Wait for the tenant's turn.
    await throttle.run(caller.tenant, async () => {
      // 5. A single, well-formed `tools/call` skips the SDK's server and transport, which cost as much as running a
      // command. The SDK handles every other message.
      const toolCall = parseFastPathCall(request.headers, body);
      if (toolCall) {
        const mcpResponse = new McpResponse(response);
        const result = endpoint.handleFastPathCall(toolCall, requestContext, (notification) =>
          mcpResponse.notify(notification),
        );
        await mcpResponse.finish(result);
      } else {
        const sdkResponse = await endpoint.handleWithSdk(
          toSdkRequest(request.headers, disconnected),
          requestContext,
        );
        await writeSdkResponse(sdkResponse, response, disconnected);
      }
    });
  };
}

/**
 * Returns whether the body has a message that only the replica that owns the room can handle. Any replica can list
 * what a role offers, except that listing the tools of upstream MCP servers needs the room.
 */
function isForRoomOwner(body: unknown, hasUpstreamServers: boolean): boolean {
  const roomMethods = /^(tools\/call|resources\/(list|read)|tasks\/.*|notifications\/cancelled)$/;
  return [body]
    .flat()
    .map(getJsonRpcMethod)
    .some(
      (method) =>
        typeof method === 'string' &&
        (roomMethods.test(method) || (hasUpstreamServers && method === 'tools/list')),
    );
}

/** Creates the Fetch API request that the SDK expects. It has no body, because the parsed body is passed separately. */
function toSdkRequest(nodeHeaders: IncomingHttpHeaders, signal: AbortSignal): Request {
  const headers = SDK_HEADERS.flatMap((name): [string, string][] =>
    nodeHeaders[name] ? [[name, String(nodeHeaders[name])]] : [],
  );
  return new Request('http://warroom/mcp', { method: 'POST', headers, signal });
}

/**
 * Copies the SDK's Fetch API response to Node's response. Unlike the SDK's own adapter, this keeps backpressure
 * visible on `response`, which progress reporting uses to detect a slow client.
 */
async function writeSdkResponse(
  sdkResponse: Response,
  response: ServerResponse,
  disconnected: AbortSignal,
): Promise<void> {
  response.statusCode = sdkResponse.status;
  for (const [name, value] of sdkResponse.headers) response.setHeader(name, value);
  if (!sdkResponse.body || sdkResponse.headers.get('content-type') !== 'text/event-stream') {
    return void response.end(Buffer.from(await sdkResponse.arrayBuffer()));
  }
  response.flushHeaders();
  try {
    await writeWithBackpressure(response, sdkResponse.body, disconnected);
    response.end();
  } catch (error) {
    if (!disconnected.aborted) throw error;
  }
}
