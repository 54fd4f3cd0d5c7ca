/**
 * Output is kept as bytes and converted to text one range at a time. A range must not split a UTF-8 character or a
 * terminal escape sequence.
 */
import stripAnsi from 'strip-ansi';

const ESCAPE = 0x1b;
/** How far back to search for an unfinished escape sequence. */
const MAX_ESCAPE_LENGTH = 512;

/* eslint-disable no-control-regex -- these are about control characters */
const UNFINISHED_ESCAPE = /\x1b(?:\[[0-?]*[ -/]*|\][^\x07\x1b\n]*\x1b?|[ -/]*)$/;
/** The codes that strip-ansi does not remove: short sequences, such as a change of character set, and bells. */
const OTHER_CONTROL_CODES = /\x1b[ -/]*[0-~]?|\x07/g;
/* eslint-enable no-control-regex */

export function toPlainText(bytes: Buffer): string {
  return stripAnsi(bytes.toString()).replace(OTHER_CONTROL_CODES, '');
}

const isContinuationByte = (byte = 0) => (byte & 0xc0) === 0x80;

/** Returns the last offset at or before `end` that is not inside a character or an escape sequence. */
export function findBoundaryBefore(bytes: Buffer, end = bytes.length): number {
  let lead = end - 1;
  while (lead > 0 && end - lead < 4 && isContinuationByte(bytes[lead])) lead--;
  const first = bytes[lead] ?? 0;
  const length = first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : first >= 0xc0 ? 2 : 1;
  const cut = lead + length > end ? lead : end;

  const near = bytes.subarray(Math.max(0, cut - MAX_ESCAPE_LENGTH), cut);
  const unfinished = near.includes(ESCAPE) ? UNFINISHED_ESCAPE.exec(near.toString('latin1')) : null;
  return cut - (unfinished?.[0].length ?? 0);
}

/** Returns the first offset at or after `start` at which a character begins. */
export function findCharacterStart(bytes: Buffer, start = 0): number {
  let at = start;
  while (at - start < 3 && isContinuationByte(bytes[at])) at++;
  return at;
}
