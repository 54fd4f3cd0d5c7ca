import { ByteWindow } from '../../wire/byte-window.ts';
import { CHUNK_BYTES } from '../../wire/wire-channel.ts';
import {
  TAIL_PREVIEW_BYTES,
  KEPT_HEAD_BYTES,
  KEPT_TAIL_BYTES,
  STORE_THRESHOLD_BYTES,
} from '../../wire/output-chunk.ts';

/**
 * Each buffer may hold this much even when the shared budget is used up. It is above the gateway's threshold for
 * storing output, so a paused command always gets resumed.
 */
const GUARANTEED_BYTES = 2 * STORE_THRESHOLD_BYTES;

/** The memory budget that all output buffers in a container share. */
export interface OutputBudget {
  freeBytes: number;
  isGatewayAway: () => boolean;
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
export class OutputBuffer {
  /** The number of bytes that were ever appended, including those that were dropped. */
  totalBytes = 0;
  readonly #blocks: Block[] = [];
  #bufferedBytes = 0;
  /** The most recent bytes after the last block. Newer output overwrites them until `commitTail` is called. */
  readonly #tail = new ByteWindow(KEPT_TAIL_BYTES);

  constructor(private readonly budget: OutputBudget) {}

  get shouldPause(): boolean {
    return this.#isFull && this.totalBytes < KEPT_HEAD_BYTES && !this.budget.isGatewayAway();
  }

  append(bytes: Buffer): void {
    const isDropping = this.#isFull && this.budget.isGatewayAway();
    const keptBytes = isDropping ? 0 : Math.max(0, Math.min(bytes.length, KEPT_HEAD_BYTES - this.totalBytes));
    if (keptBytes > 0) {
      this.commitTail();
      this.#addToBlocks(this.totalBytes, bytes.subarray(0, keptBytes));
    }
    if (keptBytes < bytes.length) this.#tail.push(bytes.subarray(keptBytes));
    this.totalBytes += bytes.length;
  }

  /** Moves the tail into blocks, so that it is no longer overwritten and `peek` returns it. */
  commitTail(): void {
    const tail = this.#tail.view();
    for (let position = 0; position < tail.length; position += CHUNK_BYTES) {
      this.#addToBlocks(
        this.totalBytes - tail.length + position,
        tail.subarray(position, position + CHUNK_BYTES),
      );
    }
    this.#tail.clear();
  }

  /** Returns the first buffered chunk at or after the offset `from`, or `undefined` if there is none. */
  peek(from: number): { offset: number; bytes: Buffer } | undefined {
    const block = this.#blocks.find(({ offset, length }) => offset + length > from);
    if (!block) return undefined;
    const offset = Math.max(from, block.offset);
    return {
      offset,
      bytes: block.buffer.subarray(offset - block.offset, block.length).subarray(0, CHUNK_BYTES),
    };
  }

  /**
   * Returns the most recent bytes of the tail after the offset `from`, which may never be stored.
   * The result is valid only until the next `append`.
   */
  tailPreview(from: number): { offset: number; bytes: Buffer } | undefined {
    const length = Math.min(TAIL_PREVIEW_BYTES, this.#tail.length, this.totalBytes - from);
    return length > 0
      ? { offset: this.totalBytes - length, bytes: this.#tail.view().subarray(-length) }
      : undefined;
  }

  /** Frees the blocks that end at or before `offset`, and returns their memory to the budget. */
  discardBefore(offset: number): void {
    for (
      let block = this.#blocks[0];
      block && block.offset + block.length <= offset;
      block = this.#blocks[0]
    ) {
      this.#blocks.shift();
      this.#bufferedBytes -= block.length;
      this.budget.freeBytes += block.length;
    }
  }

  get #isFull(): boolean {
    return this.#bufferedBytes >= GUARANTEED_BYTES && this.budget.freeBytes <= 0;
  }

  #addToBlocks(offset: number, bytes: Buffer): void {
    const lastBlock = this.#blocks.at(-1);
    if (
      lastBlock &&
      lastBlock.offset + lastBlock.length === offset &&
      lastBlock.length + bytes.length <= lastBlock.buffer.length
    ) {
      lastBlock.length += bytes.copy(lastBlock.buffer, lastBlock.length);
    } else {
      const buffer = Buffer.allocUnsafe(Math.max(bytes.length, 2048));
      this.#blocks.push({ offset, buffer, length: bytes.copy(buffer) });
    }
    this.#bufferedBytes += bytes.length;
    this.budget.freeBytes -= bytes.length;
  }
}
