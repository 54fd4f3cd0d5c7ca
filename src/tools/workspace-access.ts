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

/** For a request that is no transfer: a roomd that answers its pings could still hold a call for ever. */
const DEADLINE_MS = 5 * 60_000;

export const pathArgument = z.string().min(1, 'must not be empty: "." is the workspace itself').max(MAX_PATH);

/** Sends requests about files to the roomd of the caller's own sandbox. The gateway never touches a workspace itself. */
export class WorkspaceAccess {
  constructor(private readonly entry: RoomEntry) {}

  /** For a request whose end the caller's signal bounds. */
  async stream<Kind extends FileRequest, Result>(
    { caller, signal, progress, unattended }: ActionContext,
    kind: Kind,
    request: Requests[Kind],
    use: (exchange: Exchange<Kind>) => Promise<Result>,
  ): Promise<Result> {
    const { path } = request;
    if (path.includes('\0') || !path.isWellFormed() || path.length > MAX_PATH) {
      throw new Refusal('invalid_arguments', `A path is text of up to ${MAX_PATH} characters, without NUL.`);
    }
    if (leavesWorkspace(path) || /^~(\/|$)/.test(path)) throw outsideWorkspace(path);
    if (CHANGING.has(kind)) assertWritable(caller.role);
    const sandbox = sandboxFor(caller.role);

    const { container, leave } = await this.entry.enter(caller, sandbox, {
      signal,
      onProgress: (text) => progress.note(text),
      isAgentCall: !unattended && !caller.role.oversees,
    });
    try {
      return await container.request(kind, request, signal, use);
    } finally {
      leave();
    }
  }

  exchange<Kind extends FileRequest, Result>(
    context: ActionContext,
    kind: Kind,
    request: Requests[Kind],
    use: (exchange: Exchange<Kind>) => Promise<Result>,
  ): Promise<Result> {
    return this.stream(context, kind, request, (exchange) => {
      const giveUp = () =>
        exchange.cancel(
          new Refusal('internal_error', 'The room took over 5 minutes, and the call was given up.'),
        );
      const deadline = setTimeout(giveUp, DEADLINE_MS);
      return use(exchange).finally(() => clearTimeout(deadline));
    });
  }

  /** Sends a request, with its content if it has any, and gives the reply. */
  ask<Kind extends FileRequest>(
    context: ActionContext,
    kind: Kind,
    request: Requests[Kind],
    content?: Buffer,
  ): Promise<Replies[Kind]> {
    return this.exchange(context, kind, request, async (exchange) => {
      if (content) {
        await exchange.sendContent(content);
        exchange.end();
      }
      return exchange.reply;
    });
  }
}
