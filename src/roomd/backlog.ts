import { ByteWindow } from '../wire/byte-window.ts';
import { CHUNK } from '../wire/channel.ts';
import { GLIMPSE_BYTES, KEPT_HEAD, KEPT_TAIL, STORE_EVERY } from '../wire/output.ts';

/**
 * Each buffer may hold this much even when the shared budget is used up. It is above the gateway's threshold for
 * storing output, so a paused command always gets resumed.
 */
const OWN_SHARE = 2 * STORE_EVERY;

/** The memory budget that all output buffers in a container share. */
export interface Budget {
  free: number;
  gatewayIsAway: () => boolean;
}

interface Block {
  offset: number;
  buffer: Buffer;
  length: number;
}

/**
 * Holds the output of one stream until the gateway has stored it.
 *
 * While a gateway is connected, none of the first `KEPT_HEAD_BYTES` are dropped: a full buffer pauses the command.
 * While the gateway is away, the command keeps running, and only the tail of the output that does not fit is kept.
 */
export class Backlog {
  /** The number of bytes that were ever appended, including those that were dropped. */
  total = 0;
  readonly #blocks: Block[] = [];
  #held = 0;
  /** The most recent bytes after the last block. Newer output overwrites them until `commitTail` is called. */
  readonly #tail = new ByteWindow(KEPT_TAIL);

  constructor(private readonly budget: Budget) {}

  get mustPause(): boolean {
    return this.#full && this.total < KEPT_HEAD && !this.budget.gatewayIsAway();
  }

  append(bytes: Buffer): void {
    const dropping = this.#full && this.budget.gatewayIsAway();
    const kept = dropping ? 0 : Math.max(0, Math.min(bytes.length, KEPT_HEAD - this.total));
    if (kept > 0) {
      this.keepTail();
      this.#keep(this.total, bytes.subarray(0, kept));
    }
    if (kept < bytes.length) this.#tail.push(bytes.subarray(kept));
    this.total += bytes.length;
  }

  /** Moves the tail into blocks, so that it is no longer overwritten and `peek` returns it. */
  keepTail(): void {
    const tail = this.#tail.view();
    for (let at = 0; at < tail.length; at += CHUNK) {
      this.#keep(this.total - tail.length + at, tail.subarray(at, at + CHUNK));
    }
    this.#tail.clear();
  }

  /** Returns the first buffered chunk at or after the offset `from`, or `undefined` if there is none. */
  next(from: number): { offset: number; bytes: Buffer } | undefined {
    const block = this.#blocks.find(({ offset, length }) => offset + length > from);
    if (!block) return undefined;
    const offset = Math.max(from, block.offset);
    return { offset, bytes: block.buffer.subarray(offset - block.offset, block.length).subarray(0, CHUNK) };
  }

  /**
   * Returns the most recent bytes of the tail after the offset `from`, which may never be stored.
   * The result is valid only until the next `append`.
   */
  glimpse(from: number): { offset: number; bytes: Buffer } | undefined {
    const length = Math.min(GLIMPSE_BYTES, this.#tail.length, this.total - from);
    return length > 0
      ? { offset: this.total - length, bytes: this.#tail.view().subarray(-length) }
      : undefined;
  }

  /** Frees the blocks that end at or before `offset`, and returns their memory to the budget. */
  forgetBefore(offset: number): void {
    for (
      let block = this.#blocks[0];
      block && block.offset + block.length <= offset;
      block = this.#blocks[0]
    ) {
      this.#blocks.shift();
      this.#held -= block.length;
      this.budget.free += block.length;
    }
  }

  get #full(): boolean {
    return this.#held >= OWN_SHARE && this.budget.free <= 0;
  }

  #keep(offset: number, bytes: Buffer): void {
    const last = this.#blocks.at(-1);
    if (last && last.offset + last.length === offset && last.length + bytes.length <= last.buffer.length) {
      last.length += bytes.copy(last.buffer, last.length);
    } else {
      const buffer = Buffer.allocUnsafe(Math.max(bytes.length, 2048));
      this.#blocks.push({ offset, buffer, length: bytes.copy(buffer) });
    }
    this.#held += bytes.length;
    this.budget.free -= bytes.length;
  }
}
