import { randomBytes } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { asError, messageOf } from '../errors.ts';
import { deferred } from '../waiting.ts';
import { Channel, WINDOW } from './channel.ts';
import { frameWriter, type WriteFrame } from './frame-writer.ts';
import {
  encodeFrame,
  type Frame,
  FrameDecoder,
  FrameType,
  jsonPayload,
  MAX_PAYLOAD,
  padding,
  parseJsonPayload,
  WireError,
} from './frames.ts';
import { parseReply, type Replies } from './replies.ts';
import { RequestError, type RequestKind, type Requests } from './requests.ts';

/** The most data that an earlier session may have left unread in the stream. */
const MAX_STALE_BYTES = 64 * 1024 * 1024;

/** The stream to roomd has ended. The container may still be running. */
export class StreamEnded extends Error {}

const SENDS_ITEMS = new Set<RequestKind>(['run', 'follow', 'read', 'pack', 'tunnel', 'serve']);
/**
 * The most cancelled requests that may be waiting for a reply. roomd replies even to a cancelled request, and a roomd
 * that never did would make them pile up in the gateway's memory.
 */
const MAX_GIVEN_UP = 1000;

const ANSWERED = new WireError('replied before the request was complete');

/** The gateway's side of one request: a channel for its items, and a promise of its reply. */
export class Exchange<Kind extends RequestKind = RequestKind> extends Channel {
  readonly #reply = deferred<Replies[Kind]>();
  /** Rejects with a `RequestError` if roomd refuses, or with the reason for a cancellation or a closed session. */
  readonly reply = this.#reply.promise;
  #open = true;

  constructor(
    readonly kind: Kind,
    id: number,
    write: WriteFrame,
  ) {
    super(id, write);
    // Prevents an unhandled rejection. A caller that reads the items gets the same error there, so it need not await
    // the reply as well.
    this.reply.catch(() => {});
  }

  get isOver(): boolean {
    return !this.#open;
  }

  /** Cancels the request and discards its unread items. Later reads, and the reply if pending, reject with `reason`. */
  cancel(reason: Error): void {
    if (this.#open) this.write(FrameType.cancel, this.id);
    this.fail(reason);
    this.discardUnread(reason);
  }

  override receive(frame: Frame): void {
    if (frame.type !== FrameType.credit && !SENDS_ITEMS.has(this.kind))
      throw new WireError('sent data that was not requested');
    super.receive(frame);
  }

  /** Fails the request without telling roomd. Does nothing if the request has already finished. */
  fail(error: Error): void {
    if (!this.#open) return;
    this.#open = false;
    this.close(error, 'fails');
    this.#reply.reject(error);
  }

  /** Finishes the request with the payload of its reply frame. Throws a `WireError` if the payload is invalid. */
  settle(payload: Buffer): void {
    const reply = parseReply(this.kind, parseJsonPayload(payload));
    if (reply instanceof RequestError) return this.fail(reply);
    this.#open = false;
    this.close(ANSWERED, 'ends');
    this.#reply.resolve(reply);
  }
}

/** The gateway's side of one session with roomd. It sends requests, and routes each frame to its request. */
export class Requester {
  readonly #closed = deferred<Error>();
  /** Resolves with the reason when the session closes. The reason is a `WireError` if roomd violated the protocol. */
  readonly closed = this.#closed.promise;
  /** When the last frame from roomd arrived, as a `performance.now()` timestamp. */
  heardAt = -Infinity;

  readonly #exchanges = new Map<number, Pick<Exchange, 'receive' | 'settle' | 'fail' | 'isOver'>>();
  readonly #decoder = new FrameDecoder('fail');
  readonly #write: WriteFrame;
  readonly #hello = encodeFrame(FrameType.hello, 0, randomBytes(16));
  /** Tracks the data that precedes roomd's echo of the hello frame. `undefined` once the echo has arrived. */
  #stale: { bytes: number; tail: Buffer } | undefined = { bytes: 0, tail: Buffer.alloc(0) };
  #lastId = 0;
  #error: Error | undefined;

  /** Set `isReconnect` if roomd had an earlier session, which may have ended in the middle of a frame. */
  constructor(
    private readonly stream: Duplex,
    resumed: boolean,
  ) {
    const write = frameWriter(stream);
    this.#write = (...frame) => {
      // Flow control limits how much an honest roomd leaves unread. A compromised one could grant credit but never
      // read, which would make the write buffer grow without limit.
      const unread = (this.#exchanges.size + 2) * (WINDOW + MAX_PAYLOAD);
      if (stream.writableLength > unread)
        this.close(new WireError('violated flow control by granting credit for unread data'));
      else write(...frame);
    };
    stream.on('data', (chunk: Buffer) => this.#receive(chunk));
    stream.on('error', (cause) =>
      this.close(cause instanceof WireError ? cause : new StreamEnded(cause.message)),
    );
    for (const event of ['end', 'close'])
      stream.on(event, () => this.close(new StreamEnded('the stream ended')));
    if (stream.destroyed) this.close(new StreamEnded('the stream ended'));
    if (resumed) stream.write(padding());
    stream.write(this.#hello);
  }

  get isClosed(): boolean {
    return this.#error !== undefined;
  }

  /** The number of requests that roomd has not replied to yet. */
  get outstanding(): number {
    return this.#exchanges.size;
  }

  /** Sends a request. Throws the close reason if the session is closed, or a `RequestError` if it is too large. */
  open<Kind extends RequestKind>(kind: Kind, request: Requests[Kind]): Exchange<Kind> {
    if (
      this.outstanding > MAX_GIVEN_UP &&
      [...this.#exchanges.values()].filter(({ isOver }) => isOver).length > MAX_GIVEN_UP
    ) {
      this.close(new WireError('left too many cancelled requests unanswered'));
    }
    if (this.#error) throw this.#error;
    const payload = jsonPayload({ kind, request });
    if (payload.length > MAX_PAYLOAD) {
      throw new RequestError(
        'invalid_arguments',
        `The arguments are larger than ${MAX_PAYLOAD} bytes in total.`,
      );
    }
    const id = (this.#lastId = (this.#lastId + 1) >>> 0);
    const exchange = new Exchange(kind, id, this.#write);
    this.#exchanges.set(id, exchange);
    this.#write(FrameType.open, id, payload);
    return exchange;
  }

  /** Destroys the stream, and fails every pending request with `error`. */
  close(error: Error): void {
    if (this.#error) return;
    this.#error = error;
    this.stream.destroy();
    for (const exchange of this.#exchanges.values()) exchange.fail(error);
    this.#exchanges.clear();
    this.#closed.resolve(error);
  }

  #receive(chunk: Buffer): void {
    try {
      for (const frame of this.#decoder.push(this.#afterHello(chunk))) this.#dispatch(frame);
    } catch (error) {
      this.close(asError(error));
    }
  }

  /** Returns the part of `chunk` that follows roomd's echo of this session's hello frame. Earlier data is stale. */
  #afterHello(chunk: Buffer): Buffer {
    if (!this.#stale) return chunk;
    const seen = Buffer.concat([this.#stale.tail, chunk]);
    const at = seen.indexOf(this.#hello);
    if (at >= 0) {
      this.#stale = undefined;
      return seen.subarray(at + this.#hello.length);
    }
    this.#stale = { bytes: this.#stale.bytes + chunk.length, tail: seen.subarray(-this.#hello.length) };
    if (this.#stale.bytes > MAX_STALE_BYTES)
      throw new WireError('sent too much data before completing the handshake');
    return Buffer.alloc(0);
  }

  #dispatch(frame: Frame): void {
    const exchange = this.#exchanges.get(frame.channel);
    if (!exchange) throw new WireError('sent a frame that answers no request');
    this.heardAt = performance.now();
    if (frame.type !== FrameType.reply) return exchange.receive(frame);
    exchange.settle(frame.payload);
    this.#exchanges.delete(frame.channel);
  }
}

/** Returns the message of an error from a request to roomd, and completes a `WireError`'s with its subject. */
export function describeRoomdError(error: unknown): string {
  if (error instanceof WireError) return `the room’s supervisor ${error.message}`;
  return messageOf(error);
}
