/** Output is kept as bytes, and becomes text a range at a time. A range must not split a character or an escape. */
import stripAnsi from 'strip-ansi';

const ESCAPE = 0x1b;
/** How far back an unfinished escape sequence is looked for. */
const ESCAPE_REACH = 512;

/* eslint-disable no-control-regex -- these are about control characters */
const UNFINISHED = /\x1b(?:\[[0-?]*[ -/]*|\][^\x07\x1b\n]*\x1b?|[ -/]*)$/;
/** What strip-ansi leaves: short sequences, such as a change of character set, and bells. */
const LEFTOVERS = /\x1b[ -/]*[0-~]?|\x07/g;
/* eslint-enable no-control-regex */

export function cleanText(bytes: Buffer): string {
  return stripAnsi(bytes.toString()).replace(LEFTOVERS, '');
}

const continues = (byte = 0) => (byte & 0xc0) === 0x80;

/** The last place at or before `end` where output can be cut. */
export function cutBefore(bytes: Buffer, end = bytes.length): number {
  let lead = end - 1;
  while (lead > 0 && end - lead < 4 && continues(bytes[lead])) lead--;
  const first = bytes[lead] ?? 0;
  const length = first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : first >= 0xc0 ? 2 : 1;
  const cut = lead + length > end ? lead : end;

  const near = bytes.subarray(Math.max(0, cut - ESCAPE_REACH), cut);
  const unfinished = near.includes(ESCAPE) ? UNFINISHED.exec(near.toString('latin1')) : null;
  return cut - (unfinished?.[0].length ?? 0);
}

/** The first place at or after `start` where a character begins. */
export function characterStart(bytes: Buffer, start = 0): number {
  let at = start;
  while (at - start < 3 && continues(bytes[at])) at++;
  return at;
}
