/** The HTTP client with which CLI commands use a running gateway's REST and admin routes. */
import { once } from 'node:events';
import { request as http, type IncomingMessage } from 'node:http';
import { request as https } from 'node:https';
import { json } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { decodeJwt } from 'jose';
import { z } from 'zod';
import { getErrorCode, getErrorMessage, WarroomError } from '../../errors.ts';
import { NAME_PATTERN } from '../../policy/name-pattern.ts';
import { UsageError } from '../options.ts';

export interface GatewayClientOptions {
  url: string;
  token: string;
  tenant?: string;
}

/**
 * Returns the tenants of an operator's token, or `undefined` for any other token. It does not verify the token, because
 * the gateway does.
 */
export function decodeOperatorTenants(token: string): string[] | undefined {
  try {
    return z
      .object({
        tenants: z.array(z.string()),
        rooms: z.undefined().optional(),
        role: z.undefined().optional(),
        tenant: z.undefined().optional(),
      })
      .parse(decodeJwt(token)).tenants;
  } catch {
    return undefined;
  }
}

/** Rewrites a room's route for an operator, who reaches rooms through the admin API. Other routes are unchanged. */
function toOperatorRoute({ token, tenant }: GatewayClientOptions, route: string): string {
  const [firstTenant, ...otherTenants] = decodeOperatorTenants(token) ?? [];
  if (!route.startsWith('/rooms/') || (firstTenant ?? tenant) === undefined) return route;
  if (tenant === undefined && (firstTenant === '*' || otherTenants.length > 0))
    throw new UsageError('Name the room’s tenant with --tenant.');
  return `/admin/tenants/${tenant ?? firstTenant}${route}`;
}

/** A path in a room's workspace, written on the command line as `ROOM:PATH`. */
export interface RoomPath {
  room: string;
  path: string;
}

const errorBodySchema = z.object({ error: z.string(), message: z.string() });

/** Returns the gateway's base URL, given either that URL or the URL of an MCP endpoint. */
export function toGatewayBaseUrl(url: string): string {
  const { origin, pathname } = new URL(url);
  return origin + pathname.replace(/(\/rooms\/[^/]+)?\/mcp\/?$|\/$/, '');
}

/** Parses `ROOM:PATH`. Returns `undefined` for a local path, including one with a colon such as `./a:b`. */
export function parseRoomPath(text: string): RoomPath | undefined {
  const [, room = '', path = ''] = /^([^:]*):(.*)$/s.exec(text) ?? [];
  return NAME_PATTERN.test(room) ? { room, path: path.replace(/^\/workspace(\/|$)|^\/$/, '') } : undefined;
}

export function buildWorkspaceRoute(kind: 'files' | 'archive' | 'entries', { room, path }: RoomPath): string {
  const segments = path.split('/').filter((segment) => segment !== '' && segment !== '.');
  // URL parsing would resolve `..` before the gateway saw it, so the request would go to a different route.
  if (segments.includes('..') || path.startsWith('/'))
    throw new UsageError(
      `"${path}" is not a plain path in the workspace. Write one such as ${room}:src/app.py.`,
    );
  return [`/rooms/${room}/${kind}`, ...segments.map(encodeURIComponent)].join('/');
}

export function createUnreachableError(url: string, cause: unknown): WarroomError {
  const inner = cause instanceof Error && cause.cause instanceof Error ? cause.cause : cause;
  const reason = getErrorCode(inner) === 'ECONNREFUSED' ? 'nothing listens there' : getErrorMessage(inner);
  return new WarroomError('unreachable', `Cannot reach the gateway at ${toGatewayBaseUrl(url)}: ${reason}.`, {
    cause,
  });
}

/**
 * Sends one request, and returns the response as a stream. Throws the gateway's error unless the status is 200.
 * It does not use `fetch`, which would buffer the whole upload in memory.
 */
export async function sendGatewayRequest(
  options: GatewayClientOptions,
  method: string,
  route: string,
  upload?: { body: AsyncIterable<Buffer>; size?: number },
): Promise<IncomingMessage> {
  const { url, token } = options;
  const headers = {
    authorization: `Bearer ${token}`,
    ...(upload?.size !== undefined && { 'content-length': upload.size }),
  };
  const request = (url.startsWith('https:') ? https : http)(
    toGatewayBaseUrl(url) + toOperatorRoute(options, route),
    {
      method,
      headers,
    },
  );
  const responded = once(request, 'response').catch((error: unknown) =>
    Promise.reject(createUnreachableError(url, error)),
  );
  const sent = upload ? pipeline(upload.body, request) : Promise.resolve(void request.end());
  // If reading the local file fails, report that error instead of the broken request that it causes.
  const respondedOrReadFailed = sent.then(
    () => responded,
    (error: unknown) => (error instanceof Error && 'path' in error ? Promise.reject(error) : responded),
  );
  // The cast is safe because the `response` event carries an IncomingMessage.
  const [response] = (await Promise.race([
    responded.catch(() => respondedOrReadFailed),
    respondedOrReadFailed,
  ])) as [IncomingMessage];
  if (response.statusCode === 200) return response;
  const { error = 'http_error', message = `The gateway answered ${response.statusCode}.` } =
    errorBodySchema.safeParse(await json(response).catch(() => undefined)).data ?? {};
  request.destroy();
  throw new WarroomError(error, message.replace('Set recursive', 'Add -r'));
}

export async function fetchGatewayJson<T>(
  options: GatewayClientOptions,
  method: string,
  route: string,
  schema: z.ZodType<T>,
): Promise<T> {
  return schema.parse(await json(await sendGatewayRequest(options, method, route)));
}

export const entryPageSchema = z.object({
  entries: z.array(
    z.looseObject({ path: z.string(), type: z.string(), size: z.number(), modifiedAt: z.string() }),
  ),
  nextOffset: z.number().optional(),
});
