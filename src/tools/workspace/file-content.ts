import type { WireChannel } from '../../wire/wire-channel.ts';
import { WireError } from '../../wire/frames.ts';
import { type FileRange, fileRangeSchema, parseFromRoomd } from '../../wire/replies.ts';

/** Reads the byte range that opens roomd's response to a `read` request. Throws a `WireError` if it is invalid. */
export async function readFileRange(channel: WireChannel, maxBytes = Infinity): Promise<FileRange> {
  const range = parseFromRoomd(fileRangeSchema, (await channel.next())?.json);
  const length = range.end - range.start;
  if (length < 0 || length > maxBytes) throw new WireError('sent a byte range that was not requested');
  return range;
}

/** Yields exactly the `length` bytes that roomd announced. Throws a `WireError` if the content does not match. */
export async function* readFileContent(channel: WireChannel, length: number): AsyncGenerator<Buffer> {
  for (let remainingBytes = length; remainingBytes > 0;) {
    const bytes = (await channel.next())?.bytes;
    if (!bytes?.length || bytes.length > remainingBytes)
      throw new WireError('sent content that does not match the announced length');
    remainingBytes -= bytes.length;
    yield bytes;
  }
}
