import { isUtf8 } from 'node:buffer';
import { lstatSync, readlinkSync } from 'node:fs';
import { basename } from 'node:path';
import type { Replies, TreeEntry } from '../wire/replies.ts';
import { MAX_PATH, RequestError, type Requests } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import { explained } from './file-errors.ts';
import { resolveInside } from './paths.ts';
import { chunks, withFile } from './regular-file.ts';
import { type Entry, walk } from './walk.ts';

/** Sends a file, or everything under a directory. Symlinks are sent as links. Sockets and FIFOs are skipped. */
export async function pack({ path }: Requests['pack'], channel: Asked): Promise<Replies['pack']> {
  const root = resolveInside(path);
  const stats = lstatSync(root);
  const entries = stats.isDirectory()
    ? walk(root)
    : [{ location: Buffer.from(root), path: basename(root), stats }];
  for (const entry of entries) {
    await send(entry, channel).catch((error: unknown) => {
      throw explained(error, entry.path);
    });
  }
  return {};
}

async function send({ location, path, stats }: Entry, channel: Asked): Promise<void> {
  if (!isUtf8(location) || path.length > MAX_PATH) {
    throw new RequestError(
      'invalid_arguments',
      `${JSON.stringify(path)} is too long, or is not UTF-8. Rename it.`,
    );
  }
  const announce = (entry: Pick<TreeEntry, 'type' | 'size' | 'target'>) =>
    channel.sendJson({ path, mode: stats.mode & 0o777, modifiedMs: stats.mtimeMs, ...entry });
  if (stats.isDirectory()) await announce({ type: 'directory', size: 0 });
  else if (stats.isSymbolicLink())
    await announce({ type: 'symlink', size: 0, target: readlinkSync(location) });
  else if (stats.isFile()) {
    await withFile(location, path, async (file) => {
      await announce({ type: 'file', size: file.size });
      for (const chunk of chunks(file, 0, file.size)) await channel.sendBytes(chunk);
    });
  }
}
