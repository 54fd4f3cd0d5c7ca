import { messageOf } from './errors.ts';

/** A response's body, or nothing where it is longer than `limit`. The rest is then not read. */
export async function bodyUpTo(limit: number, { body }: Response): Promise<Buffer | undefined> {
  const parts: Uint8Array[] = [];
  let length = 0;
  // The cast is safe: a response's body is bytes.
  for await (const part of (body ?? []) as AsyncIterable<Uint8Array>) {
    if ((length += part.length) > limit) return undefined;
    parts.push(part);
  }
  return Buffer.concat(parts);
}

/** All that fetch says itself is that it failed. */
export const whyFetchFailed = (error: unknown) =>
  messageOf(error instanceof Error ? (error.cause ?? error) : error);
