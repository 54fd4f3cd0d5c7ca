import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import type { Replies } from '../wire/replies.ts';
import { type Edit, RequestError, type Requests } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import type { DiskGuard } from './disk-guard.ts';
import { resolveInside } from './paths.ts';
import { withFile } from './regular-file.ts';
import { inTurn, replaceFile } from './write.ts';

/** The file size is limited because an edit holds several copies of the file in the room's memory. */
const MAX_BYTES = 8 * 1024 * 1024;

/** Applies the edits that follow the request to a UTF-8 file. If any edit fails, the file is left unchanged. */
export async function editFile(
  { path }: Requests['edit'],
  channel: Asked,
  disk: DiskGuard,
): Promise<Replies['edit']> {
  const target = resolveInside(path);
  const parts: Buffer[] = [];
  for await (const part of channel.content()) parts.push(part);
  // The cast is safe because the gateway validated the edits.
  const edits = JSON.parse(Buffer.concat(parts).toString()) as Edit[];

  return inTurn(target, async () => {
    const content = await withFile(target, path, ({ fd, size }) => {
      if (size > MAX_BYTES) throw tooLarge();
      return readFileSync(fd);
    });
    if (!isUtf8(content))
      throw new RequestError('invalid_arguments', `${JSON.stringify(path)} is not UTF-8 text.`);
    const { text, replacements } = applyEdits(content.toString(), edits);
    const { size } = await replaceFile(target, { path }, [Buffer.from(text)], disk);
    return { size, replacements };
  });
}

function tooLarge(): RequestError {
  return new RequestError(
    'invalid_arguments',
    'The file must be at most 8 MiB, both before and after the edit.',
  );
}

/** Applies the edits in order, each to the result of the previous one. */
function applyEdits(text: string, edits: Edit[]): { text: string; replacements: number } {
  let replacements = 0;
  for (const [index, { oldText, newText, replaceAll }] of edits.entries()) {
    const conflict = (why: string) =>
      new RequestError('edit_conflict', `Edit ${index + 1} of ${edits.length}: ${why} Nothing was changed.`);
    let count = 0;
    for (let at = text.indexOf(oldText); at >= 0; at = text.indexOf(oldText, at + oldText.length)) count++;
    if (count === 0) {
      const crlf = text.includes(oldText.replaceAll('\n', '\r\n'));
      throw conflict(`oldText is not in the file.${crlf ? ' The file ends its lines with \\r\\n.' : ''}`);
    }
    if (!replaceAll && text.indexOf(oldText) !== text.lastIndexOf(oldText)) {
      throw conflict(
        `oldText occurs ${Math.max(count, 2)} times. Add the text around it, or set replaceAll.`,
      );
    }
    if (text.length + count * (newText.length - oldText.length) > MAX_BYTES) throw tooLarge();
    text = text.replaceAll(oldText, () => newText);
    replacements += count;
  }
  if (Buffer.byteLength(text) > MAX_BYTES) throw tooLarge();
  return { text, replacements };
}
