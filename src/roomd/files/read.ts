import type { FileRange, RoomdReplies } from '../../wire/replies.ts';
import type { RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { encodeText } from '../../wire/text-encoding.ts';
import { detectEncoding } from './detect-encoding.ts';
import { resolveInWorkspace } from './paths.ts';
import { readChunks, type OpenFile, withRegularFile } from './regular-file.ts';
import { Yielder } from './yielder.ts';

/** Sends the `FileRange` that the request selects, followed by the bytes in that range. */
export function readWorkspaceFile(
  request: RoomdRequests['read'],
  channel: IncomingRequest,
): Promise<RoomdReplies['read']> {
  const { path, offset = 0, startLine = 1, endLine, maxBytes = Infinity } = request;
  return withRegularFile(resolveInWorkspace(path), path, async (file) => {
    const encoding = detectEncoding(file);
    const newline = encodeText('\n', encoding);
    const startLineOffset = await skipLines(file, newline, 0, startLine - 1);
    const requestedEnd =
      endLine === undefined
        ? file.size
        : await skipLines(file, newline, startLineOffset, endLine - startLine + 1);
    const start = Math.min(Math.max(startLineOffset, offset), requestedEnd);
    const end = Math.min(requestedEnd, start + maxBytes);
    const range: FileRange = { size: file.size, start, end, wanted: requestedEnd, encoding };
    await channel.sendJson(range);
    for (const chunk of readChunks(file, start, range.end)) await channel.sendBytes(chunk);
    return {};
  });
}

/** Returns the offset that is `count` lines after `from`, or the file's size if it has fewer lines. */
async function skipLines(file: OpenFile, newline: Buffer, from: number, count: number): Promise<number> {
  if (count <= 0) return from;
  const yielder = new Yielder();
  let offset = from;
  for (const chunk of readChunks(file, from, file.size)) {
    for (let index = chunk.indexOf(newline); index >= 0; index = chunk.indexOf(newline, index + 1)) {
      // In UTF-16, the same two bytes at an odd offset are halves of two other characters.
      if (index % newline.length === 0 && --count === 0) return offset + index + newline.length;
    }
    offset += chunk.length;
    if (yielder.isDue) await yielder.pause();
  }
  return offset;
}
