import { readdirSync } from 'node:fs';
import { WORKSPACE } from '../wire/requests.ts';
import { entryAt } from './paths.ts';
import { removeTree } from './remove.ts';

const PREFIX = '.warroom-staging-';
/** Another container of the room may be in the middle of an upload, so only old leftovers go. */
const STALE_MS = 60 * 60 * 1000;

/** Lends a name on the workspace's own file system, where content is put together and then renamed into place. */
export async function withStaging<T>(use: (location: string) => Promise<T>): Promise<T> {
  const location = `${WORKSPACE}/${PREFIX}${Math.random().toString(36).slice(2)}`;
  try {
    return await use(location);
  } finally {
    await removeTree(location);
  }
}

/** Removes what a container left that was killed in the middle of a write. */
export async function removeStaleStaging(): Promise<void> {
  try {
    for (const name of readdirSync(WORKSPACE).filter((each) => each.startsWith(PREFIX))) {
      const location = `${WORKSPACE}/${name}`;
      if (Date.now() - (entryAt(location)?.mtimeMs ?? Infinity) > STALE_MS) await removeTree(location);
    }
  } catch {
    // The next container tries again, and workspace_delete works on them meanwhile.
  }
}
