/** Rooms and their files over plain HTTP. Each request is a call of a built-in tool, with its grant and its audit record. */
import { type Request, type Response, Router } from 'express';
import { type Calls, UnknownTool } from '../calls/calls.ts';
import { Cancelled } from '../calls/result.ts';
import { type Action, NO_PROGRESS } from '../calls/tool.ts';
import type { BuiltInName } from '../policy/grants.ts';
import type { Rooms } from '../rooms/rooms.ts';
import { summaryOf } from '../tools/room-tools.ts';
import { type Receiver, Transfers } from '../tools/transfers.ts';
import { WorkspaceAccess } from '../tools/workspace-access.ts';
import { clientGone, writeBody } from './client-gone.ts';
import type { Door } from './door.ts';
import { HttpError } from './http-error.ts';

/** A transfer holds one of the tenant's slots, so one that moves nothing for this long is ended. */
const STALL_MS = 60_000;

const STATUS_OF: Record<string, number> = {
  invalid_arguments: 400,
  path_not_allowed: 403,
  read_only: 403,
  permission_denied: 403,
  not_found: 404,
  edit_conflict: 409,
  quota_exceeded: 413,
  rate_limited: 429,
  internal_error: 500,
};

type RoomRequest = Request<{ room: string; path?: string[] }>;

interface Plan {
  tool: BuiltInName;
  args: Record<string, unknown>;
  action?: Action;
}

function notGranted(role: string, tool: string): HttpError {
  return new HttpError(
    403,
    'not_granted',
    `This needs the built-in tool ${tool}, which the role "${role}" does not have.`,
  );
}

function flag(request: RoomRequest, name: string): boolean | undefined {
  const value = request.query[name];
  if (value === undefined || value === 'true' || value === 'false') return value && value === 'true';
  throw new HttpError(400, 'invalid_arguments', `"${name}" is true or false.`);
}

export function roomRoutes(door: Door, calls: Calls, rooms: Rooms): Router {
  const transfers = new Transfers(new WorkspaceAccess(rooms));

  const route =
    (
      plan: (
        path: string,
        request: RoomRequest,
        io: { body: AsyncIterable<Buffer>; as: (type: string) => Receiver },
      ) => Plan,
    ) =>
    async (request: RoomRequest, response: Response) => {
      const caller = await door.enter(request, request.params.room);
      const gone = clientGone(response);
      const { signal } = gone;
      const watchForStall = () =>
        response.setTimeout(STALL_MS, () => {
          gone.abort(new Cancelled('The transfer moved nothing for a minute.'));
          response.destroy();
        });
      async function* body() {
        watchForStall();
        try {
          // The request stays open after an error, so that the client can be told of it.
          yield* request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
        } catch {
          throw new Cancelled('The client broke the upload off.');
        }
        response.setTimeout(0);
      }
      const as =
        (type: string): Receiver =>
        (content, size) => {
          watchForStall();
          response.set({
            'Content-Type': type,
            'Content-Disposition': 'attachment',
            ...(size !== undefined && { 'Content-Length': String(size) }),
          });
          response.flushHeaders();
          return writeBody(response, content, signal);
        };

      const { tool, args, action } = plan(request.params.path?.join('/') || '.', request, {
        body: body(),
        as,
      });
      const { data } = await calls
        .callBuiltIn(caller, tool, args, { signal, progress: NO_PROGRESS }, action)
        .catch((error: unknown) => {
          throw error instanceof UnknownTool ? notGranted(caller.role.name, tool) : error;
        });
      if (data.status === 'succeeded')
        return void (response.headersSent ? response.end() : response.json(data));
      // What is left of an upload is read and dropped: a client that is still sending would not see the answer.
      request.removeAllListeners('readable').resume();
      const { code = data.status, message = '', retryAfterSeconds: seconds } = data;
      const status = code === 'quota_exceeded' && seconds ? 429 : (STATUS_OF[code] ?? 503);
      throw new HttpError(status, code, message, seconds ? { 'Retry-After': String(seconds) } : {});
    };

  const router = Router();
  router.get('/rooms', async (request, response) => {
    const { principal, role } = await door.identify(request);
    if (!calls.hasBuiltIn(role, 'room_info')) throw notGranted(role.name, 'room_info');
    const visible = rooms.index.of(principal.tenant).filter(({ name }) => principal.mayEnter(name));
    response.json({ rooms: visible.sort((a, b) => a.name.localeCompare(b.name)).map(summaryOf) });
  });
  router
    .route('/rooms/:room')
    .get(route(() => ({ tool: 'room_info', args: {} })))
    .delete(
      route((_, request) => ({
        tool: 'room_close',
        args: { deleteWorkspace: flag(request, 'deleteWorkspace') },
      })),
    );
  router.get(
    '/rooms/:room/entries{/*path}',
    route((path, request) => ({
      tool: 'workspace_list',
      args: {
        path,
        recursive: flag(request, 'recursive'),
        offset: Number(request.query.offset ?? 0),
        limit: 5000,
      },
    })),
  );
  router
    .route('/rooms/:room/files/*path')
    .get(
      route((path, _, { as }) => ({
        tool: 'workspace_read',
        args: { path },
        action: transfers.downloadFile(path, as('application/octet-stream')),
      })),
    )
    .put(
      route((path, request, { body }) => {
        const file = {
          path,
          executable: flag(request, 'executable'),
          expectedBytes: Number(request.get('content-length') ?? 0),
        };
        return { tool: 'workspace_write', args: { path }, action: transfers.uploadFile(file, body) };
      }),
    )
    .delete(
      route((path, request) => ({
        tool: 'workspace_delete',
        args: { path, recursive: flag(request, 'recursive') },
      })),
    );
  router
    .route('/rooms/:room/archive{/*path}')
    .get(
      route((path, _, { as }) => ({
        tool: 'workspace_read',
        args: { path, archive: true },
        action: transfers.downloadTree(path, as('application/x-tar')),
      })),
    )
    .put(
      route((path, _, { body }) => ({
        tool: 'workspace_write',
        args: { path, archive: true },
        action: transfers.uploadTree(path, body),
      })),
    );
  router.all(['/rooms/:room/files/*path', '/rooms/:room/archive{/*path}'], () => {
    throw new HttpError(405, 'method_not_allowed', 'Download with GET, and upload with PUT.', {
      Allow: 'GET, PUT',
    });
  });
  return router;
}
