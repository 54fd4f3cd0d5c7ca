import { readdirSync, rmdirSync, unlinkSync } from 'node:fs';
import type { RoomdReplies } from '../../wire/replies.ts';
import { RequestError, type RoomdRequests, WORKSPACE_DIR } from '../../wire/requests.ts';
import type { DiskGuard } from '../limits/disk-guard.ts';
import { lstatIfExists, resolveInWorkspace } from './paths.ts';
import { ignoreMissing, walkTree } from './walk.ts';
import { Yielder } from './yielder.ts';

/** Removes an entry and everything under it, and returns the number of entries removed. Symlinks are not followed. */
export async function removeTree(root: string): Promise<number> {
  const stats = lstatIfExists(root);
  if (!stats) return 0;
  if (!stats.isDirectory()) {
    unlinkSync(root);
    return 1;
  }
  let removed = 1;
  const yielder = new Yielder();
  for (const entry of walkTree(root, { directoriesLast: true, temporaryPermissions: 0o700 })) {
    ignoreMissing(() => (entry.stats.isDirectory() ? rmdirSync : unlinkSync)(entry.location));
    removed++;
    if (yielder.isDue) await yielder.pause();
  }
  rmdirSync(root);
  return removed;
}

export async function deletePath(
  { path, recursive }: RoomdRequests['delete'],
  diskGuard: DiskGuard,
): Promise<RoomdReplies['delete']> {
  const target = resolveInWorkspace(path, { followLast: false });
  const quotedPath = JSON.stringify(path);
  if (target === WORKSPACE_DIR) {
    throw new RequestError(
      'path_not_allowed',
      'The workspace itself cannot be deleted here. Specify a path inside it.',
    );
  }
  const stats = lstatIfExists(target);
  if (!stats) throw new RequestError('not_found', `${quotedPath} does not exist.`);
  if (stats.isDirectory() && !recursive && readdirSync(target).length > 0) {
    throw new RequestError(
      'invalid_arguments',
      `${quotedPath} is a directory that is not empty. Set recursive to delete it.`,
    );
  }
  const deleted = await removeTree(target);
  await diskGuard.afterDelete();
  return { deleted };
}
