import { messageOf } from './errors.ts';

/** Returns the response's body. If it exceeds `maxBytes`, stops reading and returns `undefined`. */
export async function bodyUpTo(limit: number, { body }: Response): Promise<Buffer | undefined> {
  const parts: Uint8Array[] = [];
  let length = 0;
  // The cast is safe, because a response's body is a stream of bytes.
  for await (const part of (body ?? []) as AsyncIterable<Uint8Array>) {
    length += part.length;
    if (length > limit) return undefined;
    parts.push(part);
  }
  return Buffer.concat(parts);
}

/** Returns the message of the error's cause if it has one, because the message from `fetch` is only "fetch failed". */
export const whyFetchFailed = (error: unknown) =>
  messageOf(error instanceof Error ? (error.cause ?? error) : error);
