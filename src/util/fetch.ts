import { getErrorMessage } from '../errors.ts';

/** Returns the response's body. If it exceeds `maxBytes`, stops reading and returns `undefined`. */
export async function readLimitedBody(maxBytes: number, { body }: Response): Promise<Buffer | undefined> {
  const chunks: Uint8Array[] = [];
  let length = 0;
  // The cast is safe, because a response's body is a stream of bytes.
  for await (const chunk of (body ?? []) as AsyncIterable<Uint8Array>) {
    length += chunk.length;
    if (length > maxBytes) return undefined;
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Returns the message of the error's cause if it has one, because the message from `fetch` is only "fetch failed". */
export const describeFetchError = (error: unknown) =>
  getErrorMessage(error instanceof Error ? (error.cause ?? error) : error);
