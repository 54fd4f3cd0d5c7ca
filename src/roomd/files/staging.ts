import { readdirSync } from 'node:fs';
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import { lstatIfExists } from './paths.ts';
import { removeTree } from './remove.ts';

const STAGING_PREFIX = '.warroom-staging-';
/** Only leftovers older than this are removed, because another container of the room may still be uploading. */
const STALE_MS = 60 * 60 * 1000;

/**
 * Calls `use` with a temporary path, and afterwards removes whatever is left there. The path is on the workspace's own
 * file system, so that content can be assembled there and then renamed into place.
 */
export async function withStagingPath<T>(use: (location: string) => Promise<T>): Promise<T> {
  const location = `${WORKSPACE_DIR}/${STAGING_PREFIX}${Math.random().toString(36).slice(2)}`;
  try {
    return await use(location);
  } finally {
    await removeTree(location);
  }
}

/** Removes the staging files left by a container that was killed in the middle of a write. */
export async function removeStaleStaging(): Promise<void> {
  try {
    for (const name of readdirSync(WORKSPACE_DIR).filter((each) => each.startsWith(STAGING_PREFIX))) {
      const location = `${WORKSPACE_DIR}/${name}`;
      if (Date.now() - (lstatIfExists(location)?.mtimeMs ?? Infinity) > STALE_MS) await removeTree(location);
    }
  } catch {
    // The next container will try again. Until then, `workspace_delete` can remove the leftovers.
  }
}
