import { isAscii, isUtf8 } from 'node:buffer';
import { decodeText, type TextEncoding } from '../../wire/text-encoding.ts';
import { type OpenFile, readChunks, readRange } from './regular-file.ts';

const SAMPLE_BYTES = 64 * 1024;
/** A file that starts with this much ASCII counts as UTF-8. */
const MAX_SCANNED_BYTES = 8 * 1024 * 1024;

// eslint-disable-next-line no-control-regex -- text has no control characters except white space, SUB and ESC
const BINARY_CHARACTER = /[\0-\x08\x0E-\x19\x1C-\x1F]/;
/** Western European text has few non-ASCII bytes in a row, and they are letters or punctuation. */
const WESTERN_RUN = /^[\x80\x84\x85\x8A\x8C\x8E\x91-\x97\x99\x9A\x9C\x9E-\xFF]{1,3}$/;

/**
 * Returns the encoding of a file, judged from a sample. Binary content and text in an unknown encoding are reported as
 * `utf-8`, so the caller must still validate the bytes that it uses.
 */
export function detectEncoding(file: OpenFile): TextEncoding {
  const mark = readRange(file, 0, 2).toString('hex');
  if (mark === 'fffe' || mark === 'feff') {
    const encoding = mark === 'fffe' ? 'utf-16le' : 'utf-16be';
    // The sample may end in the middle of a surrogate pair.
    const text = decodeText(readRange(file, 0, SAMPLE_BYTES), encoding).replace(/[\uD800-\uDBFF]$/, '');
    return file.size % 2 === 0 && text.isWellFormed() && !text.includes('\0') ? encoding : 'utf-8';
  }
  let offset = 0;
  for (const chunk of readChunks(file, 0, Math.min(file.size, MAX_SCANNED_BYTES))) {
    if (chunk.includes(0)) break;
    if (!isAscii(chunk)) {
      const end = offset + chunk.length + SAMPLE_BYTES;
      return isWesternText(readRange(file, offset, end), end < file.size) ? 'windows-1252' : 'utf-8';
    }
    offset += chunk.length;
  }
  return 'utf-8';
}

/** Returns whether most of the non-ASCII bytes look like Windows-1252, and not like UTF-8 or another script. */
function isWesternText(sample: Buffer, isCutShort: boolean): boolean {
  if (isUtf8(sample)) return false;
  const text = sample.toString('latin1');
  if (BINARY_CHARACTER.test(text) || text.startsWith('\xEF\xBB\xBF')) return false;
  let [westernBytes, otherBytes] = [0, 0];
  for (const { 0: run, index } of text.matchAll(/[\x80-\xFF]+/g)) {
    const end = index + run.length;
    if (isCutShort && end === text.length) break;
    if (WESTERN_RUN.test(run) && !isUtf8(sample.subarray(index, end))) westernBytes += run.length;
    else otherBytes += run.length;
  }
  return westernBytes > otherBytes && westernBytes + otherBytes < text.length;
}
