import { z } from 'zod';
import type { RoomEntry } from '../calls/room-entry.ts';
import type { ActionContext } from '../calls/tool.ts';
import { Refusal } from '../errors.ts';
import { leavesWorkspace, outsideWorkspace } from '../policy/paths.ts';
import { assertWritable, sandboxFor } from '../policy/sandbox.ts';
import type { Replies } from '../wire/replies.ts';
import type { Exchange } from '../wire/requester.ts';
import { MAX_PATH, type Requests } from '../wire/requests.ts';

type FileRequest = 'read' | 'write' | 'edit' | 'list' | 'search' | 'delete' | 'pack' | 'unpack';
const CHANGING = new Set<FileRequest>(['write', 'edit', 'delete', 'unpack']);

/** The deadline for requests other than transfers. A roomd that still answers pings could otherwise stall forever. */
const DEADLINE_MS = 5 * 60_000;

export const pathArgument = z.string().min(1, 'must not be empty: "." is the workspace itself').max(MAX_PATH);

/**
 * Sends file requests to roomd in the caller's sandbox. The gateway never touches a workspace's files itself.
 * Every method throws a `Refusal` if the path is invalid or outside the workspace, or if a read-only role writes.
 */
export class WorkspaceAccess {
  constructor(private readonly entry: RoomEntry) {}

  /**
   * Sends a request, starting the container if necessary, and returns what `use` returns. There is no deadline: only
   * the caller's signal ends the request early.
   */
  async stream<Kind extends FileRequest, Result>(
    { caller, signal, progress, unattended }: ActionContext,
    kind: Kind,
    request: Requests[Kind],
    use: (pending: Exchange<Kind>) => Promise<Result>,
  ): Promise<Result> {
    const { path } = request;
    if (path.includes('\0') || !path.isWellFormed() || path.length > MAX_PATH) {
      throw new Refusal(
        'invalid_arguments',
        `A path must be valid text of up to ${MAX_PATH} characters, without NUL.`,
      );
    }
    if (leavesWorkspace(path) || /^~(\/|$)/.test(path)) throw outsideWorkspace(path);
    if (CHANGING.has(kind)) assertWritable(caller.role);
    const sandbox = sandboxFor(caller.role);

    const { container, leave } = await this.entry.enter(caller, sandbox, {
      signal,
      onProgress: (text) => progress.note(text),
      unattended: unattended || caller.role.oversees,
    });
    try {
      return await container.request(kind, request, signal, use);
    } finally {
      leave();
    }
  }

  /** Works like `stream`, but throws a `Refusal` if the request takes more than five minutes. */
  exchange<Kind extends FileRequest, Result>(
    context: ActionContext,
    kind: Kind,
    request: Requests[Kind],
    use: (pending: Exchange<Kind>) => Promise<Result>,
  ): Promise<Result> {
    return this.stream(context, kind, request, (pending) => {
      const giveUp = () =>
        pending.cancel(
          new Refusal('internal_error', 'The room took over 5 minutes, so the call was abandoned.'),
        );
      const deadline = setTimeout(giveUp, DEADLINE_MS);
      return use(pending).finally(() => clearTimeout(deadline));
    });
  }

  /** Sends a request, followed by `content` if there is any, and returns roomd's reply. The deadline applies. */
  ask<Kind extends FileRequest>(
    context: ActionContext,
    kind: Kind,
    request: Requests[Kind],
    content?: Buffer,
  ): Promise<Replies[Kind]> {
    return this.exchange(context, kind, request, async (pending) => {
      if (content) {
        await pending.sendContent(content);
        pending.end();
      }
      return pending.reply;
    });
  }
}
