import { z } from 'zod';
import type { RoomPreparer } from '../../calls/room-setup/room-preparer.ts';
import type { ActionContext } from '../../calls/tool.ts';
import { Refusal } from '../../errors.ts';
import { isOutsideWorkspace, createOutsideWorkspaceRefusal } from '../../policy/workspace-paths.ts';
import { assertWritable, resolveSandbox } from '../../policy/sandboxes/resolve-sandbox.ts';
import type { RoomdReplies } from '../../wire/replies.ts';
import type { PendingRequest } from '../../wire/requester.ts';
import { MAX_PATH_LENGTH, type RoomdRequests } from '../../wire/requests.ts';

type FileRequestKind = 'read' | 'write' | 'edit' | 'list' | 'search' | 'delete' | 'pack' | 'unpack';
const WRITE_REQUEST_KINDS = new Set<FileRequestKind>(['write', 'edit', 'delete', 'unpack']);

/** The deadline for requests other than transfers. A roomd that still answers pings could otherwise stall forever. */
const DEADLINE_MS = 5 * 60_000;

export const workspacePathSchema = z
  .string()
  .min(1, 'must not be empty: "." is the workspace itself')
  .max(MAX_PATH_LENGTH);

/**
 * Sends file requests to roomd in the caller's sandbox. The gateway never touches a workspace's files itself.
 * Every method throws a `Refusal` if the path is invalid or outside the workspace, or if a read-only role writes.
 */
export class WorkspaceClient {
  constructor(private readonly preparer: RoomPreparer) {}

  /**
   * Sends a request, starting the container if necessary, and returns what `use` returns. There is no deadline: only
   * the caller's signal ends the request early.
   */
  async stream<Kind extends FileRequestKind, Result>(
    { caller, signal, progress, unattended }: ActionContext,
    kind: Kind,
    request: RoomdRequests[Kind],
    use: (pending: PendingRequest<Kind>) => Promise<Result>,
  ): Promise<Result> {
    const { path } = request;
    if (path.includes('\0') || !path.isWellFormed() || path.length > MAX_PATH_LENGTH) {
      throw new Refusal(
        'invalid_arguments',
        `A path must be valid text of up to ${MAX_PATH_LENGTH} characters, without NUL.`,
      );
    }
    if (isOutsideWorkspace(path) || /^~(\/|$)/.test(path)) throw createOutsideWorkspaceRefusal(path);
    if (WRITE_REQUEST_KINDS.has(kind)) assertWritable(caller.role);
    const sandbox = resolveSandbox(caller.role);

    const { container, release } = await this.preparer.acquire(caller, sandbox, {
      signal,
      onProgress: (text) => progress.report(text),
      unattended: unattended || caller.role.isOperator,
    });
    try {
      return await container.request(kind, request, signal, use);
    } finally {
      release();
    }
  }

  /** Works like `stream`, but throws a `Refusal` if the request takes more than five minutes. */
  streamWithDeadline<Kind extends FileRequestKind, Result>(
    context: ActionContext,
    kind: Kind,
    request: RoomdRequests[Kind],
    use: (pending: PendingRequest<Kind>) => Promise<Result>,
  ): Promise<Result> {
    return this.stream(context, kind, request, (pending) => {
      const onDeadline = () =>
        pending.cancel(
          new Refusal('internal_error', 'The room took over 5 minutes, so the call was abandoned.'),
        );
      const deadline = setTimeout(onDeadline, DEADLINE_MS);
      return use(pending).finally(() => clearTimeout(deadline));
    });
  }

  /** Sends a request, followed by `content` if there is any, and returns roomd's reply. The deadline applies. */
  send<Kind extends FileRequestKind>(
    context: ActionContext,
    kind: Kind,
    request: RoomdRequests[Kind],
    content?: Buffer,
  ): Promise<RoomdReplies[Kind]> {
    return this.streamWithDeadline(context, kind, request, async (pending) => {
      if (content) {
        await pending.sendContent(content);
        pending.end();
      }
      return pending.reply;
    });
  }
}
