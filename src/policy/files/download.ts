import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { bodyUpTo, whyFetchFailed } from '../../fetching.ts';
import { formatSize } from '../quantities.ts';
import { MAX_FILE_BYTES } from './reader.ts';

const DEADLINE_MS = 15_000;

/** Downloads are cached by checksum, so that reloading the policy needs no network access. */
const known = new LRUCache<string, Buffer>({
  maxSize: 16 * MAX_FILE_BYTES,
  sizeCalculation: ({ length }) => length + 1,
});

/**
 * Downloads an included policy file. Throws if the request fails, the file is too large or the checksum differs.
 * Redirects are safe to follow, because the checksum verifies the content.
 */
export async function download(url: string, sha256: string): Promise<Buffer> {
  const wanted = sha256.toLowerCase();
  const kept = known.get(wanted);
  if (kept) return kept;
  const response = await fetch(url, { signal: AbortSignal.timeout(DEADLINE_MS) }).catch((error: unknown) => {
    throw new Error(whyFetchFailed(error));
  });
  const bytes = await bodyUpTo(MAX_FILE_BYTES, response);
  if (!bytes) throw new Error(`it is larger than ${formatSize(MAX_FILE_BYTES)}`);
  if (!response.ok) throw new Error(`the server answered ${response.status}`);
  const actual = createHash('sha256').update(bytes).digest('hex');
  if (actual !== wanted)
    throw new Error(`its sha256 is ${actual}. If you have read the file and trust it, use that checksum`);
  known.set(wanted, bytes);
  return bytes;
}
