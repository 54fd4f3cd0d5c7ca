import type { FileRange, Replies } from '../wire/replies.ts';
import type { Requests } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import { resolveInside } from './paths.ts';
import { chunks, type OpenFile, withFile } from './regular-file.ts';
import { Pace } from './yielder.ts';

const NEWLINE = 0x0a;

/** Sends the `FileRange` that the request selects, followed by the bytes in that range. */
export function readFile(request: Requests['read'], channel: Asked): Promise<Replies['read']> {
  const { path, offset = 0, startLine = 1, endLine, maxBytes = Infinity } = request;
  return withFile(resolveInside(path), path, async (file) => {
    const first = await afterLines(file, 0, startLine - 1);
    const requestedEnd =
      endLine === undefined ? file.size : await afterLines(file, first, endLine - startLine + 1);
    const start = Math.min(Math.max(first, offset), requestedEnd);
    const end = Math.min(requestedEnd, start + maxBytes);
    const range: FileRange = { size: file.size, start, end, wanted: requestedEnd };
    await channel.sendJson(range);
    for (const chunk of chunks(file, start, range.end)) await channel.sendBytes(chunk);
    return {};
  });
}

/** Returns the offset that is `count` lines after `from`, or the file's size if it has fewer lines. */
async function afterLines(file: OpenFile, from: number, count: number): Promise<number> {
  if (count <= 0) return from;
  const pace = new Pace();
  let offset = from;
  for (const chunk of chunks(file, from, file.size)) {
    for (let at = chunk.indexOf(NEWLINE); at >= 0; at = chunk.indexOf(NEWLINE, at + 1)) {
      if (--count === 0) return offset + at + 1;
    }
    offset += chunk.length;
    if (pace.due) await pace.pause();
  }
  return offset;
}
