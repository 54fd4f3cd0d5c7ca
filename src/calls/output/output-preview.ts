import { ByteWindow } from '../../wire/byte-window.ts';
import { KEPT_TAIL_BYTES } from '../../wire/output-chunk.ts';
import { findCharacterStart, toPlainText, findBoundaryBefore } from './text-boundaries.ts';
import { hasRedraw, type StreamEnds, TerminalScreen } from './terminal-screen.ts';

/** The most bytes of one stream that a progress notification carries. */
const MAX_PROGRESS_BYTES = 64 * 1024;

/** A redraw sequence can begin this many bytes before the end of the previous chunk. */
const REDRAW_OVERLAP_BYTES = 8;

/** Keeps the head and the tail of one output stream, for results and progress notifications. */
export class OutputPreview {
  totalBytes = 0;
  readonly #head: ByteWindow;
  /** The most recent contiguous bytes. They end at `totalBytes`. */
  readonly #latest: ByteWindow;
  readonly #tailLimit: number;
  /** Exists only once the command has redrawn its output, so that ordinary output is not parsed. */
  #screen: TerminalScreen | undefined;

  constructor(private readonly limit: number) {
    this.#tailLimit = Math.min(Math.floor(limit / 2), KEPT_TAIL_BYTES);
    this.#head = new ByteWindow(limit);
    this.#latest = new ByteWindow(Math.max(MAX_PROGRESS_BYTES, this.#tailLimit + 1024));
  }

  /** `offset` can be less than `totalBytes`, because roomd sends a stream's final tail after the previews of it. */
  add(offset: number, bytes: Buffer): void {
    if (!this.#screen && this.#startsRedraw(bytes)) this.#screen = this.#createScreen();
    if (offset !== this.totalBytes) this.#screen?.skip(offset - this.totalBytes);
    this.#screen?.write(bytes);
    if (offset === this.#head.length) this.#head.push(bytes.subarray(0, this.limit - offset));
    if (offset !== this.totalBytes) this.#latest.clear();
    this.#latest.push(bytes);
    this.totalBytes = offset + bytes.length;
  }

  #startsRedraw(bytes: Buffer): boolean {
    const previous = this.#latest.view().subarray(-REDRAW_OVERLAP_BYTES);
    return hasRedraw(bytes) || hasRedraw(Buffer.concat([previous, bytes.subarray(0, REDRAW_OVERLAP_BYTES)]));
  }

  /** Returns a screen that shows the output so far. */
  #createScreen(): TerminalScreen {
    const screen = new TerminalScreen(this.limit, this.#tailLimit + 1024);
    const gap = this.totalBytes - this.#head.length - this.#latest.length;
    screen.write(this.#head.view());
    if (gap > 0) screen.skip(gap);
    screen.write(this.#latest.view().subarray(Math.max(0, -gap)));
    return screen;
  }

  /** True if the command has redrawn its output, so that `render` leaves out what was overwritten. */
  get isRedrawn(): boolean {
    return this.#screen !== undefined;
  }

  /** Returns the stream as a terminal would show it: all of it if it is within the limit, or else its head and its tail. */
  render(isFinished: boolean): { text: string; truncated: boolean } {
    const dropIncompleteEnd = (bytes: Buffer) =>
      isFinished ? bytes : bytes.subarray(0, findBoundaryBefore(bytes));
    const {
      head: start,
      latest,
      totalBytes,
    }: StreamEnds = this.#screen?.view() ?? {
      head: this.#head.view(),
      latest: this.#latest.view(),
      totalBytes: this.totalBytes,
    };
    if (start.length === totalBytes) return { text: toPlainText(dropIncompleteEnd(start)), truncated: false };

    const head = start.subarray(
      0,
      findBoundaryBefore(start, Math.min(start.length, this.limit - this.#tailLimit)),
    );
    const from = Math.max(0, latest.length - this.#tailLimit);
    const tail = latest.subarray(
      findCharacterStart(latest, findBoundaryBefore(latest, findCharacterStart(latest, from))),
    );
    const omitted = totalBytes - head.length - tail.length;
    return {
      text: `${toPlainText(head)}\n[… ${omitted} bytes left out …]\n${toPlainText(dropIncompleteEnd(tail))}`,
      truncated: true,
    };
  }

  /**
   * Returns the text after `offset`, or as much of its end as is still buffered. Returns `undefined` if there is
   * nothing new.
   */
  readSince(offset: number): { offset: number; nextOffset: number; text: string } | undefined {
    const latest = this.#latest.view();
    const base = this.totalBytes - latest.length;
    const first = Math.max(base, this.totalBytes - MAX_PROGRESS_BYTES);
    const from = offset >= first ? offset - base : findCharacterStart(latest, first - base);
    const to = findBoundaryBefore(latest);
    if (to <= from) return undefined;
    return { offset: base + from, nextOffset: base + to, text: toPlainText(latest.subarray(from, to)) };
  }
}
