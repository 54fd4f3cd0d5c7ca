import { ByteWindow } from '../../wire/byte-window.ts';
import { findBoundaryBefore } from './text-boundaries.ts';

/** A command can redraw only this many of its latest rows. A longer line continues on a new row. */
const MAX_ROWS = 64;
const MAX_COLUMNS = 2048;

/* eslint-disable no-control-regex -- these are about control characters */
/** A carriage return that is not part of a CRLF, a backspace, or a cursor movement up or to the left. */
const REDRAW = /\r[^\r\n]|\x08|\x1b\[\d{0,4}[ADFG]/;
const TOKENS =
  /\x1b\[([0-?]*)[ -/]*([@-~])|\x1b\][^\x07\x1b\n]*(?:\x07|\x1b\\)?|\x1b[ -/]*[0-~]?|[\x07\x08\r\n]|([^\x07\x08\r\n\x1b]+)/g;
/* eslint-enable no-control-regex */

/** Returns whether output moves the cursor back over text that it has already written. */
export function hasRedraw(bytes: Buffer): boolean {
  return [0x0d, 0x08, 0x1b].some((byte) => bytes.includes(byte)) && REDRAW.test(bytes.toString('latin1'));
}

/** The start and the end of a stream. They overlap if the stream is short. */
export interface StreamEnds {
  head: Buffer;
  latest: Buffer;
  totalBytes: number;
}

interface Row {
  codePoints: number[];
  ending: string;
}

const toText = (rows: Row[]) =>
  rows.map(({ codePoints, ending }) => String.fromCodePoint(...codePoints) + ending).join('');

/**
 * Reduces output to what a terminal would show, so that a progress bar leaves only its last frame. Line endings are
 * kept. Unlike a terminal emulator, it takes constant time for each byte of input: the cursor never moves past the
 * text, so a short escape sequence cannot produce a long run of spaces.
 */
export class TerminalScreen {
  #row: Row = { codePoints: [], ending: '' };
  #rows = [this.#row];
  #rowIndex = 0;
  #column = 0;
  #previousToken = '';
  /** The start of a character or an escape sequence, whose rest has not arrived yet. */
  #incomplete = Buffer.alloc(0);

  /** These hold the rows that have scrolled off the screen. */
  readonly #head: ByteWindow;
  readonly #latest: ByteWindow;
  #scrolledBytes = 0;

  constructor(
    private readonly headLimit: number,
    latestLimit: number,
  ) {
    this.#head = new ByteWindow(headLimit);
    this.#latest = new ByteWindow(latestLimit);
  }

  write(chunk: Buffer): void {
    const bytes = Buffer.concat([this.#incomplete, chunk]);
    const end = findBoundaryBefore(bytes);
    this.#incomplete = Buffer.from(bytes.subarray(end));
    for (const [token, parameter = '', command, text] of bytes.toString('utf8', 0, end).matchAll(TOKENS)) {
      if (text) this.#print(text);
      else if (command) this.#runControlSequence(command, Number.parseInt(parameter) || 0);
      else if (token === '\n') this.#nextRow(this.#previousToken === '\r' ? '\r\n' : '\n');
      else if (token === '\r') this.#column = 0;
      else if (token === '\b') this.#column = Math.max(0, this.#column - 1);
      this.#previousToken = token;
    }
  }

  /** Accounts for bytes that will never be written. The count is negative if earlier bytes will be written again. */
  skip(byteCount: number): void {
    this.#scroll(this.#rows);
    this.#rows = [{ codePoints: [], ending: '' }];
    this.#moveToRow(0);
    this.#incomplete = Buffer.alloc(0);
    this.#latest.clear();
    this.#scrolledBytes = Math.max(this.#head.length + 1, this.#scrolledBytes + byteCount);
  }

  view(): StreamEnds {
    const screen = Buffer.from(toText(this.#rows));
    const isHeadComplete = this.#head.length === this.#scrolledBytes;
    return {
      head: Buffer.concat([this.#head.view(), ...(isHeadComplete ? [screen] : [])]).subarray(
        0,
        this.headLimit,
      ),
      latest: Buffer.concat([this.#latest.view(), screen]),
      totalBytes: this.#scrolledBytes + screen.length,
    };
  }

  #print(text: string): void {
    for (const character of text) {
      if (this.#column >= MAX_COLUMNS) this.#nextRow('');
      const { codePoints } = this.#row;
      this.#column = Math.min(this.#column, codePoints.length);
      codePoints[this.#column++] = character.codePointAt(0) ?? 0;
    }
  }

  /** Runs the ECMA-48 sequences that move the cursor or erase text. Others, such as colors, have no effect. */
  #runControlSequence(command: string, parameter: number): void {
    const count = Math.max(1, parameter);
    const { codePoints } = this.#row;
    if (command === 'A' || command === 'F') this.#moveToRow(this.#rowIndex - count);
    if (command === 'B' || command === 'E') this.#moveToRow(this.#rowIndex + count);
    if (command === 'E' || command === 'F') this.#column = 0;
    if (command === 'C') this.#column = Math.min(codePoints.length, this.#column + count);
    if (command === 'D') this.#column = Math.max(0, this.#column - count);
    if (command === 'G') this.#column = Math.min(codePoints.length, count - 1);
    if (command === 'K' && (parameter === 2 || (parameter === 1 && this.#column >= codePoints.length - 1)))
      codePoints.length = 0;
    if ((command === 'K' || command === 'J') && parameter === 0)
      codePoints.length = Math.min(codePoints.length, this.#column);
    if (command === 'J' && parameter === 0) {
      this.#rows.length = this.#rowIndex + 1;
      this.#row.ending = '';
    }
  }

  #moveToRow(index: number): void {
    this.#rowIndex = Math.max(0, Math.min(index, this.#rows.length - 1));
    this.#row = this.#rows[this.#rowIndex] ?? this.#row;
  }

  #nextRow(ending: string): void {
    if (this.#rowIndex === this.#rows.length - 1) {
      this.#row.ending = ending;
      this.#rows.push({ codePoints: [], ending: '' });
      // Scrolling many rows at once is much faster than scrolling each one.
      if (this.#rows.length >= 2 * MAX_ROWS) this.#scroll(this.#rows.splice(0, MAX_ROWS));
    }
    this.#moveToRow(this.#rowIndex + 1);
    this.#column = 0;
  }

  #scroll(rows: Row[]): void {
    const bytes = Buffer.from(toText(rows));
    if (this.#head.length === this.#scrolledBytes)
      this.#head.push(bytes.subarray(0, this.headLimit - this.#scrolledBytes));
    this.#latest.push(bytes);
    this.#scrolledBytes += bytes.length;
  }
}
