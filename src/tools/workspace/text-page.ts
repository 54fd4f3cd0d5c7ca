/** Decodes the bytes that roomd read into a page of text that starts and ends on a character boundary. */
import { findBoundaryBefore, findCharacterStart } from '../../calls/output/text-boundaries.ts';
import { Refusal } from '../../errors.ts';
import { isUtf8Text } from '../../util/mime-type.ts';
import type { FileRange } from '../../wire/replies.ts';
import { BYTE_ORDER_MARK, decodeText, isUtf16, type TextEncoding } from '../../wire/text-encoding.ts';

export interface TextPage {
  text: string;
  /** The range of the file that `text` stands for, in bytes. */
  start: number;
  end: number;
  /** Whether the bytes are valid text. If they are not, `text` has lost some of them. */
  isText: boolean;
}

export interface PageOptions {
  maxBytes: number;
  wholeLines: boolean;
}

/** Throws a `Refusal` if the file is UTF-16 and `maxBytes` is too small for its next character. */
export function decodePage(bytes: Buffer, range: FileRange, options: PageOptions): TextPage {
  const { encoding = 'utf-8' } = range;
  return encoding === 'utf-8'
    ? decodeUtf8Page(bytes, range, options)
    : convertPage(bytes, range, encoding, options);
}

function decodeUtf8Page(bytes: Buffer, range: FileRange, { wholeLines }: PageOptions): TextPage {
  const from = range.start > 0 ? findCharacterStart(bytes) : 0;
  const lastLineEnd = wholeLines ? bytes.lastIndexOf('\n') + 1 : 0;
  const to =
    range.end < range.wanted ? lastLineEnd || findBoundaryBefore(bytes) || bytes.length : bytes.length;
  const page = bytes.subarray(from, to);
  return {
    text: page.toString(),
    start: range.start + from,
    end: range.start + to,
    isText: from === 0 && isUtf8Text(page),
  };
}

function convertPage(
  bytes: Buffer,
  range: FileRange,
  encoding: TextEncoding,
  { maxBytes, wholeLines }: PageOptions,
): TextPage {
  const unitBytes = isUtf16(encoding) ? 2 : 1;
  let start = Math.min(range.start + (range.start % unitBytes), range.end);
  let text = decodeText(bytes.subarray(start - range.start), encoding);
  const startsInsidePair = /^[\uDC00-\uDFFF]/.test(text);
  if (startsInsidePair) [start, text] = [start + unitBytes, text.slice(1)];
  const markBytes = start === 0 && text.startsWith(BYTE_ORDER_MARK) ? unitBytes : 0;
  if (markBytes > 0) text = text.slice(1);

  // Text can grow when it becomes UTF-8, so `maxBytes` limits that form too. Four bytes hold any character.
  const fittingLength = new TextEncoder().encodeInto(text, new Uint8Array(Math.max(maxBytes, 4))).read;
  if (range.end < range.wanted || fittingLength < text.length) {
    text = text.slice(0, fittingLength).replace(/[\uD800-\uDBFF]$/, '');
    if (wholeLines) text = text.slice(0, text.lastIndexOf('\n') + 1) || text;
  }
  const end = start + markBytes + text.length * unitBytes;
  if (end === range.start && end < range.wanted)
    throw new Refusal('invalid_arguments', '"maxBytes" must be at least 4 for a UTF-16 file.');
  return { text: text.toWellFormed(), start, end, isText: text.isWellFormed() && !text.includes('\0') };
}
