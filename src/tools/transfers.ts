import type { Action } from '../calls/tool.ts';
import { readArchive, writeArchive } from './archives.ts';
import { succeeded } from './built-in.ts';
import { announcedContent, announcedRange } from './file-content.ts';
import type { WorkspaceAccess } from './workspace-access.ts';

/** Consumes the content of a download. It is called only after roomd has accepted the request. */
export type Receiver = (content: AsyncIterable<unknown>, size?: number) => Promise<void>;

/**
 * Creates the actions that stream files and directory trees of any size in and out of a workspace. Each action runs
 * as a call of `workspace_read` or `workspace_write`, so the same permissions, limits and auditing apply.
 */
export class Transfers {
  constructor(private readonly workspace: WorkspaceAccess) {}

  downloadFile(path: string, receive: Receiver): Action {
    return (context) =>
      this.workspace.stream(context, 'read', { path }, async (exchange) => {
        const { start, end } = await announcedRange(exchange);
        await receive(announcedContent(exchange, end - start), end - start);
        await exchange.reply;
        return succeeded('', {});
      });
  }

  uploadFile(
    request: { path: string; expectedBytes?: number; executable?: boolean },
    body: AsyncIterable<Buffer>,
  ): Action {
    return (context) =>
      this.workspace.stream(context, 'write', request, async (exchange) => {
        const send = async () => {
          for await (const bytes of body) await exchange.sendContent(bytes);
          exchange.end();
        };
        const [reply] = await Promise.all([exchange.reply, send()]);
        return succeeded('', { path: context.redactor.text(request.path), ...reply });
      });
  }

  /** Returns an action that streams a directory to `receive` as a tar archive. */
  downloadTree(path: string, receive: Receiver): Action {
    return (context) =>
      this.workspace.stream(context, 'pack', { path }, async (exchange) => {
        await writeArchive(exchange, receive);
        return succeeded('', {});
      });
  }

  /** Returns an action that unpacks `body`, a plain or gzipped tar archive, into a directory. */
  uploadTree(path: string, body: AsyncIterable<Buffer>): Action {
    return (context) =>
      this.workspace.stream(context, 'unpack', { path }, async (exchange) => {
        const [reply] = await Promise.all([exchange.reply, readArchive(body, exchange)]);
        return succeeded('', { path: context.redactor.text(path), ...reply });
      });
  }
}
