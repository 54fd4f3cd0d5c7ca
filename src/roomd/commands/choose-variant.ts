import type { RoomdReplies } from '../../wire/replies.ts';
import type { RoomdRequests } from '../../wire/requests.ts';
import { lstatIfExists, resolveInWorkspace } from '../files/paths.ts';
import { readChunks, withRegularFile } from '../files/regular-file.ts';

/** A `contains` condition searches only this much of the start of a file. */
const MAX_SEARCHED_BYTES = 1024 * 1024;

async function isConditionMet({
  file,
  contains,
}: RoomdRequests['choose']['options'][number][number]): Promise<boolean> {
  try {
    const location = resolveInWorkspace(file);
    if (contains === undefined) return lstatIfExists(location) !== undefined;
    return await withRegularFile(location, file, (openFile) => {
      const parts = Array.from(
        readChunks(openFile, 0, Math.min(openFile.size, MAX_SEARCHED_BYTES)),
        (chunk) => Buffer.from(chunk),
      );
      return Buffer.concat(parts).includes(contains);
    });
  } catch {
    return false;
  }
}

/** Returns the index of the first option for which at least one condition holds, or `null` if there is none. */
export async function findMatchingVariant({
  options,
}: RoomdRequests['choose']): Promise<RoomdReplies['choose']> {
  for (const [index, conditions] of options.entries()) {
    for (const condition of conditions) if (await isConditionMet(condition)) return { index };
  }
  return { index: null };
}
