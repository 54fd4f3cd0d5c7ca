/**
 * The REST routes for rooms and their files. Each request runs as a call to a built-in tool, so the caller's role must
 * have that tool, and the call is audited.
 */
import { type Request, type Response, Router } from 'express';
import type { ToolDispatcher } from '../../calls/tool-dispatcher.ts';
import { type Action, NO_PROGRESS } from '../../calls/tool.ts';
import { UnknownToolError } from '../../calls/unknown-tool-error.ts';
import type { BuiltInName } from '../../policy/built-in-tools.ts';
import { TransferActionFactory } from '../../tools/workspace/transfer-action-factory.ts';
import type { WorkspaceClient } from '../../tools/workspace/workspace-client.ts';
import type { AuthenticateRequest } from '../auth/authenticate-request.ts';
import { HttpError, refusalToHttpError } from '../http-error.ts';
import { TransferStream } from './transfer-stream.ts';

type RoomRequest = Request<{ room: string; path?: string[] }>;

/** The built-in tool call that a REST request translates to. */
interface BuiltInCall {
  tool: BuiltInName;
  args: Record<string, unknown>;
  /** Runs in place of the tool's own action, to stream a file or an archive. */
  action?: Action;
}

type BuildCall = (path: string, request: RoomRequest, stream: TransferStream) => BuiltInCall;

export function createNotGrantedError(role: string, tool: string): HttpError {
  return new HttpError(
    403,
    'not_granted',
    `This needs the built-in tool ${tool}, which the role "${role}" does not have.`,
  );
}

function parseBooleanQuery(request: RoomRequest, name: string): boolean | undefined {
  const value = request.query[name];
  if (value === undefined || value === 'true' || value === 'false') return value && value === 'true';
  throw new HttpError(400, 'invalid_arguments', `"${name}" must be true or false.`);
}

export function createRoomRoutes(
  authenticateRequest: AuthenticateRequest,
  dispatcher: ToolDispatcher,
  workspace: WorkspaceClient,
): Router {
  const transfers = new TransferActionFactory(workspace);

  const createHandler = (buildCall: BuildCall) => async (request: RoomRequest, response: Response) => {
    const { caller, forwardIfRemote } = await authenticateRequest(request, response, request.params.room);
    if (await forwardIfRemote()) return;
    const stream = new TransferStream(request, response);
    const { tool, args, action } = buildCall(request.params.path?.join('/') || '.', request, stream);
    const { data } = await dispatcher
      .callBuiltIn(caller, tool, args, { signal: stream.signal, progress: NO_PROGRESS }, action)
      .catch((error: unknown) => {
        throw error instanceof UnknownToolError ? createNotGrantedError(caller.role.name, tool) : error;
      });
    if (data.status === 'succeeded') {
      // A download has already sent its headers and body.
      if (response.headersSent) response.end();
      else response.json(data);
      return;
    }
    stream.discardRestOfUpload();
    throw refusalToHttpError(data);
  };

  const router = Router();
  router
    .route('/rooms/:room')
    .get(createHandler(() => ({ tool: 'room_info', args: {} })))
    .delete(
      createHandler((_, request) => ({
        tool: 'room_close',
        args: { deleteWorkspace: parseBooleanQuery(request, 'deleteWorkspace') },
      })),
    );
  router.get(
    '/rooms/:room/entries{/*path}',
    createHandler((path, request) => ({
      tool: 'workspace_list',
      args: {
        path,
        recursive: parseBooleanQuery(request, 'recursive'),
        offset: Number(request.query.offset ?? 0),
        limit: 5000,
      },
    })),
  );
  router
    .route('/rooms/:room/files/*path')
    .get(
      createHandler((path, _, stream) => ({
        tool: 'workspace_read',
        args: { path },
        action: transfers.downloadFile(path, stream.createDownloadReceiver('application/octet-stream')),
      })),
    )
    .put(
      createHandler((path, request, stream) => {
        const file = {
          path,
          executable: parseBooleanQuery(request, 'executable'),
          expectedBytes: Number(request.get('content-length') ?? 0),
        };
        return {
          tool: 'workspace_write',
          args: { path },
          action: transfers.uploadFile(file, stream.readUpload()),
        };
      }),
    )
    .delete(
      createHandler((path, request) => ({
        tool: 'workspace_delete',
        args: { path, recursive: parseBooleanQuery(request, 'recursive') },
      })),
    );
  router
    .route('/rooms/:room/archive{/*path}')
    .get(
      createHandler((path, _, stream) => ({
        tool: 'workspace_read',
        args: { path, archive: true },
        action: transfers.downloadTree(path, stream.createDownloadReceiver('application/x-tar')),
      })),
    )
    .put(
      createHandler((path, _, stream) => ({
        tool: 'workspace_write',
        args: { path, archive: true },
        action: transfers.uploadTree(path, stream.readUpload()),
      })),
    );
  router.all(['/rooms/:room/files/*path', '/rooms/:room/archive{/*path}'], () => {
    throw new HttpError(405, 'method_not_allowed', 'Download with GET, and upload with PUT.', {
      Allow: 'GET, PUT',
    });
  });
  return router;
}
