import { ByteWindow } from '../wire/byte-window.ts';
import { KEPT_TAIL } from '../wire/output.ts';
import { characterStart, cleanText, cutBefore } from './text.ts';

/** The most bytes of one stream that a progress notification carries. */
const LIVE_BYTES = 64 * 1024;

/** Keeps the head and the tail of one output stream, for results and progress notifications. */
export class StreamView {
  total = 0;
  readonly #head: ByteWindow;
  /** The most recent contiguous bytes. They end at `totalBytes`. */
  readonly #latest: ByteWindow;
  readonly #tailLimit: number;

  constructor(private readonly limit: number) {
    this.#tailLimit = Math.min(Math.floor(limit / 2), KEPT_TAIL);
    this.#head = new ByteWindow(limit);
    this.#latest = new ByteWindow(Math.max(LIVE_BYTES, this.#tailLimit + 1024));
  }

  /** `offset` can be less than `totalBytes`, because roomd sends a stream's final tail after the previews of it. */
  add(offset: number, bytes: Buffer): void {
    if (offset === this.#head.length) this.#head.push(bytes.subarray(0, this.limit - offset));
    if (offset !== this.total) this.#latest.clear();
    this.#latest.push(bytes);
    this.total = offset + bytes.length;
  }

  /** Returns the whole stream as text if it is within the limit, and otherwise its head and its tail. */
  render(finished: boolean): { text: string; truncated: boolean } {
    const whole = (bytes: Buffer) => (finished ? bytes : bytes.subarray(0, cutBefore(bytes)));
    const start = this.#head.view();
    if (start.length === this.total) return { text: cleanText(whole(start)), truncated: false };

    const head = start.subarray(0, cutBefore(start, Math.min(start.length, this.limit - this.#tailLimit)));
    const latest = this.#latest.view();
    const from = Math.max(0, latest.length - this.#tailLimit);
    const tail = latest.subarray(characterStart(latest, cutBefore(latest, characterStart(latest, from))));
    const omitted = this.total - head.length - tail.length;
    return {
      text: `${cleanText(head)}\n[… ${omitted} bytes left out …]\n${cleanText(whole(tail))}`,
      truncated: true,
    };
  }

  /**
   * Returns the text after `offset`, or as much of its end as is still buffered. Returns `undefined` if there is
   * nothing new.
   */
  since(offset: number): { offset: number; nextOffset: number; text: string } | undefined {
    const latest = this.#latest.view();
    const base = this.total - latest.length;
    const first = Math.max(base, this.total - LIVE_BYTES);
    const from = offset >= first ? offset - base : characterStart(latest, first - base);
    const to = cutBefore(latest);
    if (to <= from) return undefined;
    return { offset: base + from, nextOffset: base + to, text: cleanText(latest.subarray(from, to)) };
  }
}
