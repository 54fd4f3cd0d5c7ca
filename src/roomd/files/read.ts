import type { FileRange, RoomdReplies } from '../../wire/replies.ts';
import type { RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { resolveInWorkspace } from './paths.ts';
import { readChunks, type OpenFile, withRegularFile } from './regular-file.ts';
import { Yielder } from './yielder.ts';

const NEWLINE = 0x0a;

/** Sends the `FileRange` that the request selects, followed by the bytes in that range. */
export function readWorkspaceFile(
  request: RoomdRequests['read'],
  channel: IncomingRequest,
): Promise<RoomdReplies['read']> {
  const { path, offset = 0, startLine = 1, endLine, maxBytes = Infinity } = request;
  return withRegularFile(resolveInWorkspace(path), path, async (file) => {
    const startLineOffset = await skipLines(file, 0, startLine - 1);
    const requestedEnd =
      endLine === undefined ? file.size : await skipLines(file, startLineOffset, endLine - startLine + 1);
    const start = Math.min(Math.max(startLineOffset, offset), requestedEnd);
    const end = Math.min(requestedEnd, start + maxBytes);
    const range: FileRange = { size: file.size, start, end, wanted: requestedEnd };
    await channel.sendJson(range);
    for (const chunk of readChunks(file, start, range.end)) await channel.sendBytes(chunk);
    return {};
  });
}

/** Returns the offset that is `count` lines after `from`, or the file's size if it has fewer lines. */
async function skipLines(file: OpenFile, from: number, count: number): Promise<number> {
  if (count <= 0) return from;
  const yielder = new Yielder();
  let offset = from;
  for (const chunk of readChunks(file, from, file.size)) {
    for (let index = chunk.indexOf(NEWLINE); index >= 0; index = chunk.indexOf(NEWLINE, index + 1)) {
      if (--count === 0) return offset + index + 1;
    }
    offset += chunk.length;
    if (yielder.isDue) await yielder.pause();
  }
  return offset;
}
