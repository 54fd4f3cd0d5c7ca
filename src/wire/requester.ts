import { randomBytes } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { asError } from '../errors.ts';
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

/** What an earlier session may have left unread in the stream. */
const MAX_STALE_BYTES = 64 * 1024 * 1024;

/** The stream to roomd has ended. The container may well be running still. */
export class StreamEnded extends Error {}

const SENDS_ITEMS = new Set<RequestKind>(['run', 'follow', 'read', 'pack', 'tunnel', 'serve']);
/** roomd answers a request that was given up, too. One that does not would fill the gateway with them. */
const MAX_GIVEN_UP = 1000;

const ANSWERED = new WireError('an answer before the request was complete');

/** One request, with its items and its reply. */
export class Exchange<Kind extends RequestKind = RequestKind> extends Channel {
  readonly #reply = deferred<Replies[Kind]>();
  readonly reply = this.#reply.promise;
  #open = true;

  constructor(
    readonly kind: Kind,
    id: number,
    write: WriteFrame,
  ) {
    super(id, write);
    // Whoever reads the items meets the same error there, and need not await the reply as well.
    this.reply.catch(() => {});
  }

  get isOver(): boolean {
    return !this.#open;
  }

  /** Gives up on the request, and on whatever of its answer has not been read. */
  cancel(reason: Error): void {
    if (this.#open) this.write(FrameType.cancel, this.id);
    this.fail(reason);
    this.discardUnread(reason);
  }

  override receive(frame: Frame): void {
    if (frame.type !== FrameType.credit && !SENDS_ITEMS.has(this.kind))
      throw new WireError('data that was not asked for');
    super.receive(frame);
  }

  fail(error: Error): void {
    if (!this.#open) return;
    this.#open = false;
    this.close(error, 'fails');
    this.#reply.reject(error);
  }

  settle(payload: Buffer): void {
    const reply = parseReply(this.kind, parseJsonPayload(payload));
    if (reply instanceof RequestError) return this.fail(reply);
    this.#open = false;
    this.close(ANSWERED, 'ends');
    this.#reply.resolve(reply);
  }
}

/** The gateway's end of one session with roomd. */
export class Requester {
  readonly #closed = deferred<Error>();
  /** Resolves with a `WireError` where roomd is at fault. */
  readonly closed = this.#closed.promise;
  /** When roomd last answered, by `performance.now()`. */
  heardAt = -Infinity;

  readonly #exchanges = new Map<number, Pick<Exchange, 'receive' | 'settle' | 'fail' | 'isOver'>>();
  readonly #decoder = new FrameDecoder('fail');
  readonly #write: WriteFrame;
  readonly #hello = encodeFrame(FrameType.hello, 0, randomBytes(16));
  #stale: { bytes: number; tail: Buffer } | undefined = { bytes: 0, tail: Buffer.alloc(0) };
  #lastId = 0;
  #error: Error | undefined;

  /** `resumed`: an earlier session may have ended in the middle of a frame. */
  constructor(
    private readonly stream: Duplex,
    resumed: boolean,
  ) {
    const write = frameWriter(stream);
    this.#write = (...frame) => {
      // Credit bounds what an honest roomd leaves unread. A false one could grant credit and never read.
      const unread = (this.#exchanges.size + 2) * (WINDOW + MAX_PAYLOAD);
      if (stream.writableLength > unread) this.close(new WireError('credit for data that it did not read'));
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

  /** How many requests roomd has yet to answer. */
  get outstanding(): number {
    return this.#exchanges.size;
  }

  open<Kind extends RequestKind>(kind: Kind, request: Requests[Kind]): Exchange<Kind> {
    if (
      this.outstanding > MAX_GIVEN_UP &&
      [...this.#exchanges.values()].filter(({ isOver }) => isOver).length > MAX_GIVEN_UP
    ) {
      this.close(new WireError('no answer to many requests'));
    }
    if (this.#error) throw this.#error;
    const payload = jsonPayload({ kind, request });
    if (payload.length > MAX_PAYLOAD) {
      throw new RequestError(
        'invalid_arguments',
        `The arguments are larger than ${MAX_PAYLOAD} bytes in all.`,
      );
    }
    const id = (this.#lastId = (this.#lastId + 1) >>> 0);
    const exchange = new Exchange(kind, id, this.#write);
    this.#exchanges.set(id, exchange);
    this.#write(FrameType.open, id, payload);
    return exchange;
  }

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

  /** Drops whatever comes before roomd's echo of this session's hello. */
  #afterHello(chunk: Buffer): Buffer {
    if (!this.#stale) return chunk;
    const seen = Buffer.concat([this.#stale.tail, chunk]);
    const at = seen.indexOf(this.#hello);
    if (at >= 0) {
      this.#stale = undefined;
      return seen.subarray(at + this.#hello.length);
    }
    this.#stale = { bytes: this.#stale.bytes + chunk.length, tail: seen.subarray(-this.#hello.length) };
    if (this.#stale.bytes > MAX_STALE_BYTES) throw new WireError('endless bytes in place of a greeting');
    return Buffer.alloc(0);
  }

  #dispatch(frame: Frame): void {
    const exchange = this.#exchanges.get(frame.channel);
    if (!exchange) throw new WireError('a frame that answers no request');
    this.heardAt = performance.now();
    if (frame.type !== FrameType.reply) return exchange.receive(frame);
    exchange.settle(frame.payload);
    this.#exchanges.delete(frame.channel);
  }
}
