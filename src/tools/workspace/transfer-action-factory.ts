import type { Action } from '../../calls/tool.ts';
import { streamTarToRoomd, streamTarFromRoomd } from './tar-streams.ts';
import { successResult } from '../define-tool.ts';
import { readFileContent, readFileRange } from './file-content.ts';
import type { WorkspaceClient } from './workspace-client.ts';

/** Consumes the content of a download. It is called only after roomd has accepted the request. */
export type DownloadReceiver = (content: AsyncIterable<unknown>, size?: number) => Promise<void>;

/**
 * Creates the actions that stream files and directory trees of any size in and out of a workspace. Each action runs
 * as a call of `workspace_read` or `workspace_write`, so the same permissions, limits and auditing apply.
 */
export class TransferActionFactory {
  constructor(private readonly workspace: WorkspaceClient) {}

  downloadFile(path: string, receive: DownloadReceiver): Action {
    return (context) =>
      this.workspace.stream(context, 'read', { path }, async (pending) => {
        const { start, end } = await readFileRange(pending);
        await receive(readFileContent(pending, end - start), end - start);
        await pending.reply;
        return successResult('', {});
      });
  }

  uploadFile(
    request: { path: string; expectedBytes?: number; executable?: boolean },
    body: AsyncIterable<Buffer>,
  ): Action {
    return (context) =>
      this.workspace.stream(context, 'write', request, async (pending) => {
        const send = async () => {
          for await (const bytes of body) await pending.sendContent(bytes);
          pending.end();
        };
        const [reply] = await Promise.all([pending.reply, send()]);
        return successResult('', { path: context.redactor.redactText(request.path), ...reply });
      });
  }

  /** Returns an action that streams a directory to `receive` as a tar archive. */
  downloadTree(path: string, receive: DownloadReceiver): Action {
    return (context) =>
      this.workspace.stream(context, 'pack', { path }, async (pending) => {
        await streamTarFromRoomd(pending, receive);
        return successResult('', {});
      });
  }

  /** Returns an action that unpacks `body`, a plain or gzipped tar archive, into a directory. */
  uploadTree(path: string, body: AsyncIterable<Buffer>): Action {
    return (context) =>
      this.workspace.stream(context, 'unpack', { path }, async (pending) => {
        const [reply] = await Promise.all([pending.reply, streamTarToRoomd(body, pending)]);
        return successResult('', { path: context.redactor.redactText(path), ...reply });
      });
  }
}
