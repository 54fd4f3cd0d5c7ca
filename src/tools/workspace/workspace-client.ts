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

/** How long a tool call waits for its room. Some clients cancel a call after 60 seconds, and then show no reason. */
const MAX_START_WAIT_MS = 50_000;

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
   * Sends a request, starting the container if necessary, and returns what `use` returns. Only the start can have a
   * deadline, and only the caller's signal ends the request itself early.
   */
  async stream<Kind extends FileRequestKind, Result>(
    context: ActionContext,
    kind: Kind,
    request: RoomdRequests[Kind],
    use: (pending: PendingRequest<Kind>) => Promise<Result>,
    maxStartWaitMs?: number,
  ): Promise<Result> {
    const { caller, signal } = context;
    const { path } = request;
    if (path.includes('\0') || !path.isWellFormed() || path.length > MAX_PATH_LENGTH) {
      throw new Refusal(
        'invalid_arguments',
        `A path must be valid text of up to ${MAX_PATH_LENGTH} characters, without NUL.`,
      );
    }
    if (isOutsideWorkspace(path) || /^~(\/|$)/.test(path)) throw createOutsideWorkspaceRefusal(path);
    if (WRITE_REQUEST_KINDS.has(kind)) assertWritable(caller.role);

    const { container, release } = await this.#acquire(context, maxStartWaitMs);
    try {
      return await container.request(kind, request, signal, use);
    } finally {
      release();
    }
  }

  /** Throws a `Refusal` if the room is not ready within `maxWaitMs`. The room then goes on starting. */
  async #acquire({ caller, signal, progress, unattended }: ActionContext, maxWaitMs: number | undefined) {
    let activity = 'Starting the container';
    const deadline = new AbortController();
    const giveUp = () => {
      const message = `The room is not ready yet (${activity}). Nothing was done. Repeat the call.`;
      deadline.abort(new Refusal('room_starting', message, { retryAfterSeconds: 1 }));
    };
    const timer = maxWaitMs === undefined ? undefined : setTimeout(giveUp, maxWaitMs);
    try {
      return await this.preparer.acquire(caller, resolveSandbox(caller.role), {
        signal: AbortSignal.any([signal, deadline.signal]),
        onProgress: (text) => progress.report((activity = text)),
        unattended: unattended || caller.role.isOperator,
      });
    } finally {
      clearTimeout(timer);
    }
  }

  /** Works like `stream`, but throws a `Refusal` if the room takes too long to start, or the request takes over five minutes. */
  streamWithDeadline<Kind extends FileRequestKind, Result>(
    context: ActionContext,
    kind: Kind,
    request: RoomdRequests[Kind],
    use: (pending: PendingRequest<Kind>) => Promise<Result>,
  ): Promise<Result> {
    const useWithDeadline = (pending: PendingRequest<Kind>) => {
      const onDeadline = () =>
        pending.cancel(
          new Refusal('internal_error', 'The room took over 5 minutes, so the call was abandoned.'),
        );
      const deadline = setTimeout(onDeadline, DEADLINE_MS);
      return use(pending).finally(() => clearTimeout(deadline));
    };
    return this.stream(context, kind, request, useWithDeadline, MAX_START_WAIT_MS);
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
