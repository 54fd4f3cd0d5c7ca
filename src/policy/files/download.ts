import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { readLimitedBody, describeFetchError } from '../../util/fetch.ts';
import { formatSize } from '../../util/quantities.ts';
import { MAX_POLICY_FILE_BYTES } from './policy-reader.ts';

const TIMEOUT_MS = 15_000;

/** Downloads are cached by checksum, so that reloading the policy needs no network access. */
const cache = new LRUCache<string, Buffer>({
  maxSize: 16 * MAX_POLICY_FILE_BYTES,
  sizeCalculation: ({ length }) => length + 1,
});

/**
 * Downloads an included policy file. Throws if the request fails, the file is too large or the checksum differs.
 * Redirects are safe to follow, because the checksum verifies the content.
 */
export async function downloadPolicyFile(url: string, sha256: string): Promise<Buffer> {
  const expected = sha256.toLowerCase();
  const cached = cache.get(expected);
  if (cached) return cached;
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch((error: unknown) => {
    throw new Error(describeFetchError(error));
  });
  const bytes = await readLimitedBody(MAX_POLICY_FILE_BYTES, response);
  if (!bytes) throw new Error(`it is larger than ${formatSize(MAX_POLICY_FILE_BYTES)}`);
  if (!response.ok) throw new Error(`the server answered ${response.status}`);
  const actual = createHash('sha256').update(bytes).digest('hex');
  if (actual !== expected)
    throw new Error(`its sha256 is ${actual}. If you have read the file and trust it, use that checksum`);
  cache.set(expected, bytes);
  return bytes;
}
