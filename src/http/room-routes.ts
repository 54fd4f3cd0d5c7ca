/**
 * The REST routes for rooms and their files. Each request runs as a call to a built-in tool, so the caller's role must
 * have that tool, and the call is audited.
 */
import { type Request, type Response, Router } from 'express';
import type { Calls } from '../calls/calls.ts';
import { type Action, NO_PROGRESS } from '../calls/tool.ts';
import { UnknownTool } from '../calls/unknown-tool-error.ts';
import type { BuiltInName } from '../policy/built-ins.ts';
import { Transfers } from '../tools/transfers.ts';
import type { WorkspaceAccess } from '../tools/workspace-access.ts';
import type { Entrance } from './entrance.ts';
import { HttpError, httpErrorOf } from './http-error.ts';
import { TransferStream } from './transfer-stream.ts';

type RoomRequest = Request<{ room: string; path?: string[] }>;

/** The built-in tool call that a REST request translates to. */
interface Plan {
  tool: BuiltInName;
  args: Record<string, unknown>;
  /** Runs in place of the tool's own action, to stream a file or an archive. */
  action?: Action;
}

type Planner = (path: string, request: RoomRequest, stream: TransferStream) => Plan;

export function notGranted(role: string, tool: string): HttpError {
  return new HttpError(
    403,
    'not_granted',
    `This needs the built-in tool ${tool}, which the role "${role}" does not have.`,
  );
}

function flag(request: RoomRequest, name: string): boolean | undefined {
  const value = request.query[name];
  if (value === undefined || value === 'true' || value === 'false') return value && value === 'true';
  throw new HttpError(400, 'invalid_arguments', `"${name}" must be true or false.`);
}

export function roomRoutes(entrance: Entrance, calls: Calls, workspace: WorkspaceAccess): Router {
  const transfers = new Transfers(workspace);

  const route = (plan: Planner) => async (request: RoomRequest, response: Response) => {
    const { caller, handOn } = await entrance(request, response, request.params.room);
    if (await handOn()) return;
    const stream = new TransferStream(request, response);
    const { tool, args, action } = plan(request.params.path?.join('/') || '.', request, stream);
    const { data } = await calls
      .callBuiltIn(caller, tool, args, { signal: stream.signal, progress: NO_PROGRESS }, action)
      .catch((error: unknown) => {
        throw error instanceof UnknownTool ? notGranted(caller.role.name, tool) : error;
      });
    if (data.status === 'succeeded') {
      // A download has already sent its headers and body.
      if (response.headersSent) response.end();
      else response.json(data);
      return;
    }
    stream.dropRestOfUpload();
    throw httpErrorOf(data);
  };

  const router = Router();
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
      route((path, _, stream) => ({
        tool: 'workspace_read',
        args: { path },
        action: transfers.downloadFile(path, stream.download('application/octet-stream')),
      })),
    )
    .put(
      route((path, request, stream) => {
        const file = {
          path,
          executable: flag(request, 'executable'),
          expectedBytes: Number(request.get('content-length') ?? 0),
        };
        return {
          tool: 'workspace_write',
          args: { path },
          action: transfers.uploadFile(file, stream.upload()),
        };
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
      route((path, _, stream) => ({
        tool: 'workspace_read',
        args: { path, archive: true },
        action: transfers.downloadTree(path, stream.download('application/x-tar')),
      })),
    )
    .put(
      route((path, _, stream) => ({
        tool: 'workspace_write',
        args: { path, archive: true },
        action: transfers.uploadTree(path, stream.upload()),
      })),
    );
  router.all(['/rooms/:room/files/*path', '/rooms/:room/archive{/*path}'], () => {
    throw new HttpError(405, 'method_not_allowed', 'Download with GET, and upload with PUT.', {
      Allow: 'GET, PUT',
    });
  });
  return router;
}
