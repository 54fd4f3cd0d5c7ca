import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import type { RoomdReplies } from '../../wire/replies.ts';
import { type TextEdit, RequestError, type RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { decodeText, encodeText, isUtf16 } from '../../wire/text-encoding.ts';
import type { DiskGuard } from '../limits/disk-guard.ts';
import { applyEdits, fileTooLargeError, MAX_EDITED_BYTES } from './apply-edits.ts';
import { detectEncoding } from './detect-encoding.ts';
import { resolveInWorkspace } from './paths.ts';
import { withRegularFile } from './regular-file.ts';
import { withFileLock, replaceFile } from './write.ts';

/**
 * Applies the edits that follow the request to a text file, which keeps its encoding. If any edit fails, the file is
 * left unchanged.
 */
export async function editFile(
  { path }: RoomdRequests['edit'],
  channel: IncomingRequest,
  diskGuard: DiskGuard,
): Promise<RoomdReplies['edit']> {
  const target = resolveInWorkspace(path);
  const parts: Buffer[] = [];
  for await (const part of channel.content()) parts.push(part);
  // The cast is safe because the gateway validated the edits.
  const edits = JSON.parse(Buffer.concat(parts).toString()) as TextEdit[];

  return withFileLock(target, async () => {
    const { content, encoding } = await withRegularFile(target, path, (file) => {
      if (file.size > MAX_EDITED_BYTES) throw fileTooLargeError();
      return { content: readFileSync(file.fd), encoding: detectEncoding(file) };
    });
    if (encoding === 'utf-8' && !isUtf8(content))
      throw new RequestError(
        'invalid_arguments',
        `${JSON.stringify(path)} is not UTF-8 text, UTF-16 text with a byte-order mark, or Windows-1252 (Latin-1) text.`,
      );
    // Without its byte-order mark, a UTF-16 file would no longer be recognized, so no edit may touch the mark.
    const mark = content.subarray(0, isUtf16(encoding) ? 2 : 0);
    const { text, replacements } = applyEdits(decodeText(content.subarray(mark.length), encoding), edits);
    const edited = encodeText(text, encoding);
    if (mark.length + edited.length > MAX_EDITED_BYTES) throw fileTooLargeError();
    const { size } = await replaceFile(target, { path }, [mark, edited], diskGuard);
    return { size, replacements };
  });
}
