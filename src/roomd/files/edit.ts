import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import type { RoomdReplies } from '../../wire/replies.ts';
import { type TextEdit, RequestError, type RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import type { DiskGuard } from '../limits/disk-guard.ts';
import { resolveInWorkspace } from './paths.ts';
import { withRegularFile } from './regular-file.ts';
import { withFileLock, replaceFile } from './write.ts';

/** The file size is limited because an edit holds several copies of the file in the room's memory. */
const MAX_FILE_BYTES = 8 * 1024 * 1024;

/** Applies the edits that follow the request to a UTF-8 file. If any edit fails, the file is left unchanged. */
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
    const content = await withRegularFile(target, path, ({ fd, size }) => {
      if (size > MAX_FILE_BYTES) throw fileTooLargeError();
      return readFileSync(fd);
    });
    if (!isUtf8(content))
      throw new RequestError('invalid_arguments', `${JSON.stringify(path)} is not UTF-8 text.`);
    const { text, replacements } = applyEdits(content.toString(), edits);
    const { size } = await replaceFile(target, { path }, [Buffer.from(text)], diskGuard);
    return { size, replacements };
  });
}

function fileTooLargeError(): RequestError {
  return new RequestError(
    'invalid_arguments',
    'The file must be at most 8 MiB, both before and after the edit.',
  );
}

/** Applies the edits in order, each to the result of the previous one. */
function applyEdits(text: string, edits: TextEdit[]): { text: string; replacements: number } {
  let replacements = 0;
  for (const [index, { oldText, newText, replaceAll }] of edits.entries()) {
    const conflict = (reason: string) =>
      new RequestError(
        'edit_conflict',
        `Edit ${index + 1} of ${edits.length}: ${reason} Nothing was changed.`,
      );
    let count = 0;
    for (
      let position = text.indexOf(oldText);
      position >= 0;
      position = text.indexOf(oldText, position + oldText.length)
    )
      count++;
    if (count === 0) {
      const matchesWithCrlf = text.includes(oldText.replaceAll('\n', '\r\n'));
      throw conflict(
        `oldText is not in the file.${matchesWithCrlf ? ' The file ends its lines with \\r\\n.' : ''}`,
      );
    }
    if (!replaceAll && text.indexOf(oldText) !== text.lastIndexOf(oldText)) {
      throw conflict(
        `oldText occurs ${Math.max(count, 2)} times. Add the text around it, or set replaceAll.`,
      );
    }
    if (text.length + count * (newText.length - oldText.length) > MAX_FILE_BYTES) throw fileTooLargeError();
    text = text.replaceAll(oldText, () => newText);
    replacements += count;
  }
  if (Buffer.byteLength(text) > MAX_FILE_BYTES) throw fileTooLargeError();
  return { text, replacements };
}
