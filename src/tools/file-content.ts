import type { Channel } from '../wire/channel.ts';
import { WireError } from '../wire/frames.ts';
import { type FileRange, fileRange, parseFromRoomd } from '../wire/replies.ts';

/** The first item of the answer to a read. */
export async function announcedRange(channel: Channel, maxBytes = Infinity): Promise<FileRange> {
  const range = parseFromRoomd(fileRange, (await channel.next())?.json);
  const length = range.end - range.start;
  if (length < 0 || length > maxBytes) throw new WireError('another range than was asked for');
  return range;
}

/** Exactly the `length` bytes that roomd announced. */
export async function* announcedContent(channel: Channel, length: number): AsyncGenerator<Buffer> {
  for (let left = length; left > 0;) {
    const bytes = (await channel.next())?.bytes;
    if (!bytes?.length || bytes.length > left) throw new WireError('other content than it announced');
    left -= bytes.length;
    yield bytes;
  }
}
