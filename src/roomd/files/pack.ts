import { isUtf8 } from 'node:buffer';
import { lstatSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import type { RoomdReplies, TreeEntry } from '../../wire/replies.ts';
import { MAX_PATH_LENGTH, RequestError, type RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { toRequestError } from './file-errors.ts';
import { resolveInWorkspace } from './paths.ts';
import { readChunks, withRegularFile } from './regular-file.ts';
import { type WalkEntry, walkTree } from './walk.ts';

/** Sends a file, or everything under a directory. Symlinks are sent as links. Sockets and FIFOs are skipped. */
export async function packTree(
  { path }: RoomdRequests['pack'],
  channel: IncomingRequest,
): Promise<RoomdReplies['pack']> {
  const root = resolveInWorkspace(path);
  const stats = lstatSync(root);
  const entries = stats.isDirectory()
    ? walkTree(root)
    : [{ location: Buffer.from(root), path: basename(root), stats }];
  for (const entry of entries) {
    await sendEntry(entry, channel).catch((error: unknown) => {
      throw toRequestError(error, entry.path);
    });
  }
  return {};
}

async function sendEntry({ location, path, stats }: WalkEntry, channel: IncomingRequest): Promise<void> {
  if (!isUtf8(location) || path.length > MAX_PATH_LENGTH) {
    throw new RequestError(
      'invalid_arguments',
      `${JSON.stringify(path)} is too long, or is not UTF-8. Rename it.`,
    );
  }
  const sendHeader = (entry: Pick<TreeEntry, 'type' | 'size' | 'target'>) =>
    channel.sendJson({ path, mode: stats.mode & 0o777, modifiedMs: stats.mtimeMs, ...entry });
  if (stats.isDirectory()) await sendHeader({ type: 'directory', size: 0 });
  else if (stats.isSymbolicLink())
    await sendHeader({ type: 'symlink', size: 0, target: readlinkSync(location) });
  else if (stats.isFile()) {
    await withRegularFile(location, path, async (file) => {
      await sendHeader({ type: 'file', size: file.size });
      for (const chunk of readChunks(file, 0, file.size)) await channel.sendBytes(chunk);
    });
  }
}
