import type { Replies } from '../wire/replies.ts';
import type { Requests } from '../wire/requests.ts';
import { entryAt, resolveInside } from './paths.ts';
import { chunks, withFile } from './regular-file.ts';

/** A `contains` condition searches only this much of the start of a file. */
const MAX_BYTES = 1024 * 1024;

async function isMet({ file, contains }: Requests['choose']['options'][number][number]): Promise<boolean> {
  try {
    const location = resolveInside(file);
    if (contains === undefined) return entryAt(location) !== undefined;
    return await withFile(location, file, (open) => {
      const parts = Array.from(chunks(open, 0, Math.min(open.size, MAX_BYTES)), (chunk) =>
        Buffer.from(chunk),
      );
      return Buffer.concat(parts).includes(contains);
    });
  } catch {
    return false;
  }
}

/** Returns the index of the first option for which at least one condition holds, or `null` if there is none. */
export async function choose({ options }: Requests['choose']): Promise<Replies['choose']> {
  for (const [index, conditions] of options.entries()) {
    for (const condition of conditions) if (await isMet(condition)) return { index };
  }
  return { index: null };
}
