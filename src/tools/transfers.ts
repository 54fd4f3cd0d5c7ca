import type { Action } from '../calls/tool.ts';
import { readArchive, writeArchive } from './archives.ts';
import { succeeded } from './built-in.ts';
import { announcedContent, announcedRange } from './file-content.ts';
import type { WorkspaceAccess } from './workspace-access.ts';

/** Takes a download. It is called only once the request has been accepted. */
export type Receiver = (content: AsyncIterable<unknown>, size?: number) => Promise<void>;

/** Files and trees of any size, streamed. Each is made as a call of `workspace_read` or `workspace_write`. */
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

  downloadTree(path: string, receive: Receiver): Action {
    return (context) =>
      this.workspace.stream(context, 'pack', { path }, async (exchange) => {
        await writeArchive(exchange, receive);
        return succeeded('', {});
      });
  }

  uploadTree(path: string, body: AsyncIterable<Buffer>): Action {
    return (context) =>
      this.workspace.stream(context, 'unpack', { path }, async (exchange) => {
        const [reply] = await Promise.all([exchange.reply, readArchive(body, exchange)]);
        return succeeded('', { path: context.redactor.text(path), ...reply });
      });
  }
}
