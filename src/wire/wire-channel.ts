import type { WriteFrame } from './frame-writer.ts';
import { type Frame, FrameType, encodeJsonPayload, parseJsonPayload, WireError } from './frames.ts';

/** How many bytes a sender may have in flight on one channel. The last item may exceed this limit. */
export const FLOW_WINDOW_BYTES = 512 * 1024;
/** The size of the items into which content is split. */
export const CHUNK_BYTES = 64 * 1024;

/** Added to each item's size for flow control, so that a flood of empty items is limited too. */
const ITEM_OVERHEAD_BYTES = 256;

/** One message on a channel: either raw bytes or a JSON value. */
export type ChannelItem = { bytes: Buffer; json?: undefined } | { json: unknown; bytes?: undefined };

/**
 * Carries the items of one request in both directions. Each direction has its own credit-based flow control: a sender
 * spends credit on each item, and the receiver grants more once it has read half a window.
 *
 * The `send…` methods wait while there is no credit, and reject once the channel is closed.
 */
export class WireChannel {
  #sendCredit = FLOW_WINDOW_BYTES;
  #uncreditedBytes = 0;
  #consumedBytes = 0;
  readonly #inbox: Frame[] = [];
  #inputEnded = false;
  #inputError: Error | undefined;
  #outputError: Error | undefined;
  readonly #waiters: (() => void)[] = [];

  constructor(
    protected readonly id: number,
    protected readonly writeFrame: WriteFrame,
  ) {}

  sendJson(value: object): Promise<void> {
    return this.#send(FrameType.json, encodeJsonPayload(value));
  }

  /** Sends `bytes` as one item. The caller must not modify them until the promise settles. */
  sendBytes(bytes: Uint8Array): Promise<void> {
    return this.#send(FrameType.bytes, bytes);
  }

  /** Sends content of any size, split into small items so that other channels are not held up. */
  async sendContent(content: Uint8Array): Promise<void> {
    for (let offset = 0; offset < content.length; offset += CHUNK_BYTES)
      await this.sendBytes(content.subarray(offset, offset + CHUNK_BYTES));
  }

  /** Tells the peer that this side will send no more items. */
  end(): void {
    if (!this.#outputError) this.writeFrame(FrameType.end, this.id);
  }

  /** Returns the next item, or `undefined` after the peer's last one. Rejects if the channel has failed. */
  async next(): Promise<ChannelItem | undefined> {
    for (;;) {
      const frame = this.#inbox.shift();
      if (frame) return this.#consume(frame);
      if (this.#inputError) throw this.#inputError;
      if (this.#inputEnded) return undefined;
      await this.#waitForChange();
    }
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<ChannelItem> {
    for (let item = await this.next(); item; item = await this.next()) yield item;
  }

  /** Yields the remaining items as bytes. Throws a `WireError` if one of them is JSON. */
  async *content(): AsyncGenerator<Buffer> {
    for await (const item of this) {
      if (!item.bytes) throw new WireError('sent JSON in the middle of binary content');
      yield item.bytes;
    }
  }

  /** Handles a frame that arrived for this channel. Throws a `WireError` if it violates the protocol. */
  receive(frame: Frame): void {
    if (frame.type === FrameType.credit) {
      const granted = frame.payload.length === 4 ? frame.payload.readUInt32BE() : 0;
      this.#sendCredit += granted;
      if (granted < FLOW_WINDOW_BYTES / 2 || this.#sendCredit > FLOW_WINDOW_BYTES)
        throw new WireError('violated flow control by granting invalid credit');
    } else if (this.#inputEnded) throw new WireError('sent data on a channel that had already ended');
    else if (frame.type === FrameType.end) this.#inputEnded = true;
    else if (frame.type === FrameType.json || frame.type === FrameType.bytes) {
      if (this.#uncreditedBytes >= FLOW_WINDOW_BYTES)
        throw new WireError('violated flow control by sending too much data');
      this.#uncreditedBytes += frame.payload.length + ITEM_OVERHEAD_BYTES;
      if (!this.#inputError) this.#inbox.push(frame);
    } else throw new WireError(`sent a frame of the unexpected type ${frame.type}`);
    this.#wakeWaiters();
  }

  /**
   * Closes the channel, so that further sends reject with `reason`. Items that have already arrived can still be read.
   * After them, reading either ends normally or rejects with `reason`, depending on `inputOutcome`.
   */
  close(reason: Error, inputOutcome: 'ends' | 'fails'): void {
    this.#outputError ??= reason;
    if (inputOutcome === 'fails') this.#inputError ??= reason;
    else this.#inputEnded = true;
    this.#wakeWaiters();
  }

  /** Drops the unread items and makes every later read reject, even if the peer had already sent its last item. */
  protected discardUnread(reason: Error): void {
    this.close(reason, 'fails');
    this.#inbox.length = 0;
  }

  async #send(type: number, payload: Uint8Array): Promise<void> {
    while (this.#sendCredit <= 0 && !this.#outputError) await this.#waitForChange();
    if (this.#outputError) throw this.#outputError;
    this.#sendCredit -= payload.length + ITEM_OVERHEAD_BYTES;
    this.writeFrame(type, this.id, payload);
  }

  #consume({ type, payload }: Frame): ChannelItem {
    this.#consumedBytes += payload.length + ITEM_OVERHEAD_BYTES;
    if (this.#consumedBytes >= FLOW_WINDOW_BYTES / 2 && !this.#outputError) {
      const credit = Buffer.alloc(4);
      credit.writeUInt32BE(this.#consumedBytes);
      this.writeFrame(FrameType.credit, this.id, credit);
      this.#uncreditedBytes -= this.#consumedBytes;
      this.#consumedBytes = 0;
    }
    return type === FrameType.bytes ? { bytes: payload } : { json: parseJsonPayload(payload) };
  }

  #waitForChange(): Promise<void> {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  #wakeWaiters(): void {
    for (const wake of this.#waiters.splice(0)) wake();
  }
}
