import { readdirSync, rmdirSync, unlinkSync } from 'node:fs';
import type { Replies } from '../wire/replies.ts';
import { RequestError, type Requests, WORKSPACE } from '../wire/requests.ts';
import type { DiskGuard } from './disk-guard.ts';
import { entryAt, resolveInside } from './paths.ts';
import { unlessGone, walk } from './walk.ts';
import { Pace } from './yielder.ts';

/** Removes an entry and everything under it, and returns the number of entries removed. Symlinks are not followed. */
export async function removeTree(root: string): Promise<number> {
  const stats = entryAt(root);
  if (!stats) return 0;
  if (!stats.isDirectory()) {
    unlinkSync(root);
    return 1;
  }
  let removed = 1;
  const pace = new Pace();
  for (const entry of walk(root, { foldersLast: true, unlock: 0o700 })) {
    unlessGone(() => (entry.stats.isDirectory() ? rmdirSync : unlinkSync)(entry.location));
    removed++;
    if (pace.due) await pace.pause();
  }
  rmdirSync(root);
  return removed;
}

export async function deletePath(
  { path, recursive }: Requests['delete'],
  disk: DiskGuard,
): Promise<Replies['delete']> {
  const target = resolveInside(path, { followLast: false });
  const name = JSON.stringify(path);
  if (target === WORKSPACE) {
    throw new RequestError(
      'path_not_allowed',
      'The workspace itself cannot be deleted here. Specify a path inside it.',
    );
  }
  const stats = entryAt(target);
  if (!stats) throw new RequestError('not_found', `${name} does not exist.`);
  if (stats.isDirectory() && !recursive && readdirSync(target).length > 0) {
    throw new RequestError(
      'invalid_arguments',
      `${name} is a directory that is not empty. Set recursive to delete it.`,
    );
  }
  const deleted = await removeTree(target);
  await disk.freed();
  return { deleted };
}
