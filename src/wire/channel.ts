import type { WriteFrame } from './frame-writer.ts';
import { type Frame, FrameType, jsonPayload, parseJsonPayload, WireError } from './frames.ts';

/** How much a sender may have under way on one channel. It may pass this by one item. */
export const WINDOW = 512 * 1024;
export const CHUNK = 64 * 1024;

/** Charged for each item, so that a flood of empty ones is bounded too. */
const ITEM_COST = 256;

export type Item = { bytes: Buffer; json?: undefined } | { json: unknown; bytes?: undefined };

/** The items of one request, in both directions, each with its own flow control. */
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

  /** Sends one item. Its bytes must stay as they are until the promise settles. */
  sendBytes(bytes: Uint8Array): Promise<void> {
    return this.#send(FrameType.bytes, bytes);
  }

  /** Sends content of any size, as items of a size that lets other channels take turns. */
  async sendContent(content: Uint8Array): Promise<void> {
    for (let at = 0; at < content.length; at += CHUNK) await this.sendBytes(content.subarray(at, at + CHUNK));
  }

  end(): void {
    if (!this.#outputError) this.write(FrameType.end, this.id);
  }

  /** The next item, or nothing once the peer has sent its last. */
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

  /** The remaining items, all of which must be bytes. */
  async *content(): AsyncGenerator<Buffer> {
    for await (const item of this) {
      if (!item.bytes) throw new WireError('JSON in the middle of content');
      yield item.bytes;
    }
  }

  receive(frame: Frame): void {
    if (frame.type === FrameType.credit) {
      const granted = frame.payload.length === 4 ? frame.payload.readUInt32BE() : 0;
      this.#credit += granted;
      if (granted < WINDOW / 2 || this.#credit > WINDOW) throw new WireError('credit that was not due');
    } else if (this.#inputEnded) throw new WireError('an item after the last');
    else if (frame.type === FrameType.end) this.#inputEnded = true;
    else if (frame.type === FrameType.json || frame.type === FrameType.bytes) {
      if (this.#unpaid >= WINDOW) throw new WireError('more data than was asked for');
      this.#unpaid += frame.payload.length + ITEM_COST;
      if (!this.#inputError) this.#inbox.push(frame);
    } else throw new WireError(`a frame of type ${frame.type}`);
    this.#wake();
  }

  /** Nothing more is sent. What has arrived can still be read, and then reading ends, or fails with `error`. */
  close(reason: Error, input: 'ends' | 'fails'): void {
    this.#outputError ??= reason;
    if (input === 'fails') this.#inputError ??= reason;
    else this.#inputEnded = true;
    this.#wake();
  }

  /** From here on reading fails, also where the peer had sent its last item. */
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
