import { ByteWindow } from '../wire/byte-window.ts';
import { CHUNK } from '../wire/channel.ts';
import { GLIMPSE_BYTES, KEPT_HEAD, KEPT_TAIL, STORE_EVERY } from '../wire/output.ts';

/** Each stream may hold this much whatever the others do. It is enough to make the gateway store some. */
const OWN_SHARE = 2 * STORE_EVERY;

/** The memory that all of a container's backlogs share. */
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
 * One stream's output that the gateway has not stored yet.
 *
 * While a gateway listens, nothing before `KEPT_HEAD` is dropped: a full backlog pauses the command.
 * While none does, the command runs on, and of what does not fit only the end is kept.
 */
export class Backlog {
  total = 0;
  readonly #blocks: Block[] = [];
  #held = 0;
  /** The latest bytes, where they come after the last block. */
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

  keepTail(): void {
    const tail = this.#tail.view();
    for (let at = 0; at < tail.length; at += CHUNK) {
      this.#keep(this.total - tail.length + at, tail.subarray(at, at + CHUNK));
    }
    this.#tail.clear();
  }

  /** The first kept bytes at or after `from`. */
  next(from: number): { offset: number; bytes: Buffer } | undefined {
    const block = this.#blocks.find(({ offset, length }) => offset + length > from);
    if (!block) return undefined;
    const offset = Math.max(from, block.offset);
    return { offset, bytes: block.buffer.subarray(offset - block.offset, block.length).subarray(0, CHUNK) };
  }

  /** The latest bytes after `from` that may never be kept. Valid until the next append. */
  glimpse(from: number): { offset: number; bytes: Buffer } | undefined {
    const length = Math.min(GLIMPSE_BYTES, this.#tail.length, this.total - from);
    return length > 0
      ? { offset: this.total - length, bytes: this.#tail.view().subarray(-length) }
      : undefined;
  }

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
