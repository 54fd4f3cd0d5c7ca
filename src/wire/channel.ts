import type { WriteFrame } from './frame-writer.ts';
import { type Frame, FrameType, jsonPayload, parseJsonPayload, WireError } from './frames.ts';

/** How many bytes a sender may have in flight on one channel. The last item may exceed this limit. */
export const WINDOW = 512 * 1024;
/** The size of the items into which content is split. */
export const CHUNK = 64 * 1024;

/** Added to each item's size for flow control, so that a flood of empty items is limited too. */
const ITEM_COST = 256;

/** One message on a channel: either raw bytes or a JSON value. */
export type Item = { bytes: Buffer; json?: undefined } | { json: unknown; bytes?: undefined };

/**
 * Carries the items of one request in both directions. Each direction has its own credit-based flow control: a sender
 * spends credit on each item, and the receiver grants more once it has read half a window.
 *
 * The `send…` methods wait while there is no credit, and reject once the channel is closed.
 */
export class Channel {
  #credit = WINDOW;
  #unpaid = 0;
  #consumed = 0;
  readonly #inbox: Frame[] = [];
  #inputEnded = false;
  #inputError: Error | undefined;
  #outputError: Error | undefined;
  readonly #sleepers: (() => void)[] = [];

  constructor(
    protected readonly id: number,
    protected readonly write: WriteFrame,
  ) {}

  sendJson(value: object): Promise<void> {
    return this.#send(FrameType.json, jsonPayload(value));
  }

  /** Sends `bytes` as one item. The caller must not modify them until the promise settles. */
  sendBytes(bytes: Uint8Array): Promise<void> {
    return this.#send(FrameType.bytes, bytes);
  }

  /** Sends content of any size, split into small items so that other channels are not held up. */
  async sendContent(content: Uint8Array): Promise<void> {
    for (let at = 0; at < content.length; at += CHUNK) await this.sendBytes(content.subarray(at, at + CHUNK));
  }

  /** Tells the peer that this side will send no more items. */
  end(): void {
    if (!this.#outputError) this.write(FrameType.end, this.id);
  }

  /** Returns the next item, or `undefined` after the peer's last one. Rejects if the channel has failed. */
  async next(): Promise<Item | undefined> {
    for (;;) {
      const frame = this.#inbox.shift();
      if (frame) return this.#take(frame);
      if (this.#inputError) throw this.#inputError;
      if (this.#inputEnded) return undefined;
      await this.#change();
    }
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Item> {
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
      this.#credit += granted;
      if (granted < WINDOW / 2 || this.#credit > WINDOW)
        throw new WireError('violated flow control by granting invalid credit');
    } else if (this.#inputEnded) throw new WireError('sent data on a channel that had already ended');
    else if (frame.type === FrameType.end) this.#inputEnded = true;
    else if (frame.type === FrameType.json || frame.type === FrameType.bytes) {
      if (this.#unpaid >= WINDOW) throw new WireError('violated flow control by sending too much data');
      this.#unpaid += frame.payload.length + ITEM_COST;
      if (!this.#inputError) this.#inbox.push(frame);
    } else throw new WireError(`sent a frame of the unexpected type ${frame.type}`);
    this.#wake();
  }

  /**
   * Closes the channel, so that further sends reject with `reason`. Items that have already arrived can still be read.
   * After them, reading either ends normally or rejects with `reason`, depending on `inputOutcome`.
   */
  close(reason: Error, input: 'ends' | 'fails'): void {
    this.#outputError ??= reason;
    if (input === 'fails') this.#inputError ??= reason;
    else this.#inputEnded = true;
    this.#wake();
  }

  /** Drops the unread items and makes every later read reject, even if the peer had already sent its last item. */
  protected discardUnread(reason: Error): void {
    this.close(reason, 'fails');
    this.#inbox.length = 0;
  }

  async #send(type: number, payload: Uint8Array): Promise<void> {
    while (this.#credit <= 0 && !this.#outputError) await this.#change();
    if (this.#outputError) throw this.#outputError;
    this.#credit -= payload.length + ITEM_COST;
    this.write(type, this.id, payload);
  }

  #take({ type, payload }: Frame): Item {
    this.#consumed += payload.length + ITEM_COST;
    if (this.#consumed >= WINDOW / 2 && !this.#outputError) {
      const credit = Buffer.alloc(4);
      credit.writeUInt32BE(this.#consumed);
      this.write(FrameType.credit, this.id, credit);
      this.#unpaid -= this.#consumed;
      this.#consumed = 0;
    }
    return type === FrameType.bytes ? { bytes: payload } : { json: parseJsonPayload(payload) };
  }

  #change(): Promise<void> {
    return new Promise((resolve) => this.#sleepers.push(resolve));
  }

  #wake(): void {
    for (const wake of this.#sleepers.splice(0)) wake();
  }
}
