import { randomBytes } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { toError, getErrorMessage } from '../errors.ts';
import { createDeferred } from '../util/async.ts';
import { WireChannel, FLOW_WINDOW_BYTES } from './wire-channel.ts';
import { createFrameWriter, type WriteFrame } from './frame-writer.ts';
import {
  encodeFrame,
  type Frame,
  FrameDecoder,
  FrameType,
  encodeJsonPayload,
  MAX_PAYLOAD_BYTES,
  createResyncPadding,
  parseJsonPayload,
  WireError,
} from './frames.ts';
import { parseReply, type RoomdReplies } from './replies.ts';
import { RequestError, type RequestKind, type RoomdRequests } from './requests.ts';

/** The most data that an earlier session may have left unread in the stream. */
const MAX_STALE_BYTES = 64 * 1024 * 1024;

/** The stream to roomd has ended. The container may still be running. */
export class StreamEndedError extends Error {}

const KINDS_WITH_REPLY_ITEMS = new Set<RequestKind>(['run', 'follow', 'read', 'pack', 'tunnel', 'serve']);
/**
 * The most cancelled requests that may be waiting for a reply. roomd replies even to a cancelled request, and a roomd
 * that never did would make them pile up in the gateway's memory.
 */
const MAX_UNANSWERED_CANCELLED = 1000;

const ALREADY_REPLIED = new WireError('replied before the request was complete');

/** The gateway's side of one request: a channel for its items, and a promise of its reply. */
export class PendingRequest<Kind extends RequestKind = RequestKind> extends WireChannel {
  readonly #reply = createDeferred<RoomdReplies[Kind]>();
  /** Rejects with a `RequestError` if roomd refuses, or with the reason for a cancellation or a closed session. */
  readonly reply = this.#reply.promise;
  #isPending = true;

  constructor(
    readonly kind: Kind,
    id: number,
    writeFrame: WriteFrame,
  ) {
    super(id, writeFrame);
    // Prevents an unhandled rejection. A caller that reads the items gets the same error there, so it need not await
    // the reply as well.
    this.reply.catch(() => {});
  }

  get isFinished(): boolean {
    return !this.#isPending;
  }

  /** Cancels the request and discards its unread items. Later reads, and the reply if pending, reject with `reason`. */
  cancel(reason: Error): void {
    if (this.#isPending) this.writeFrame(FrameType.cancel, this.id);
    this.fail(reason);
    this.discardUnread(reason);
  }

  override receive(frame: Frame): void {
    if (frame.type !== FrameType.credit && !KINDS_WITH_REPLY_ITEMS.has(this.kind))
      throw new WireError('sent data that was not requested');
    super.receive(frame);
  }

  /** Fails the request without telling roomd. Does nothing if the request has already finished. */
  fail(error: Error): void {
    if (!this.#isPending) return;
    this.#isPending = false;
    this.close(error, 'fails');
    this.#reply.reject(error);
  }

  /** Finishes the request with the payload of its reply frame. Throws a `WireError` if the payload is invalid. */
  settle(payload: Buffer): void {
    const reply = parseReply(this.kind, parseJsonPayload(payload));
    if (reply instanceof RequestError) return this.fail(reply);
    this.#isPending = false;
    this.close(ALREADY_REPLIED, 'ends');
    this.#reply.resolve(reply);
  }
}

/** The gateway's side of one session with roomd. It sends requests, and routes each frame to its request. */
export class Requester {
  readonly #closed = createDeferred<Error>();
  /** Resolves with the reason when the session closes. The reason is a `WireError` if roomd violated the protocol. */
  readonly closed = this.#closed.promise;
  /** When the last frame from roomd arrived, as a `performance.now()` timestamp. */
  lastReceivedAt = -Infinity;

  readonly #pendingRequests = new Map<
    number,
    Pick<PendingRequest, 'receive' | 'settle' | 'fail' | 'isFinished'>
  >();
  readonly #decoder = new FrameDecoder('fail');
  readonly #writeFrame: WriteFrame;
  readonly #helloFrame = encodeFrame(FrameType.hello, 0, randomBytes(16));
  /** Tracks the data that precedes roomd's echo of the hello frame. `undefined` once the echo has arrived. */
  #stale: { bytes: number; tail: Buffer } | undefined = { bytes: 0, tail: Buffer.alloc(0) };
  #lastId = 0;
  #closeReason: Error | undefined;

  /** Set `isReconnect` if roomd had an earlier session, which may have ended in the middle of a frame. */
  constructor(
    private readonly stream: Duplex,
    isReconnect: boolean,
  ) {
    const write = createFrameWriter(stream);
    this.#writeFrame = (...frame) => {
      // Flow control limits how much an honest roomd leaves unread. A compromised one could grant credit but never
      // read, which would make the write buffer grow without limit.
      const maxUnreadBytes = (this.#pendingRequests.size + 2) * (FLOW_WINDOW_BYTES + MAX_PAYLOAD_BYTES);
      if (stream.writableLength > maxUnreadBytes)
        this.close(new WireError('violated flow control by granting credit for unread data'));
      else write(...frame);
    };
    stream.on('data', (chunk: Buffer) => this.#receive(chunk));
    stream.on('error', (cause) =>
      this.close(cause instanceof WireError ? cause : new StreamEndedError(cause.message)),
    );
    for (const event of ['end', 'close'])
      stream.on(event, () => this.close(new StreamEndedError('the stream ended')));
    if (stream.destroyed) this.close(new StreamEndedError('the stream ended'));
    if (isReconnect) stream.write(createResyncPadding());
    stream.write(this.#helloFrame);
  }

  get isClosed(): boolean {
    return this.#closeReason !== undefined;
  }

  /** The number of requests that roomd has not replied to yet. */
  get pendingCount(): number {
    return this.#pendingRequests.size;
  }

  /** Sends a request. Throws the close reason if the session is closed, or a `RequestError` if it is too large. */
  open<Kind extends RequestKind>(kind: Kind, request: RoomdRequests[Kind]): PendingRequest<Kind> {
    if (
      this.pendingCount > MAX_UNANSWERED_CANCELLED &&
      [...this.#pendingRequests.values()].filter(({ isFinished: isFinished }) => isFinished).length >
        MAX_UNANSWERED_CANCELLED
    ) {
      this.close(new WireError('left too many cancelled requests unanswered'));
    }
    if (this.#closeReason) throw this.#closeReason;
    const payload = encodeJsonPayload({ kind, request });
    if (payload.length > MAX_PAYLOAD_BYTES) {
      throw new RequestError(
        'invalid_arguments',
        `The arguments are larger than ${MAX_PAYLOAD_BYTES} bytes in total.`,
      );
    }
    const id = (this.#lastId = (this.#lastId + 1) >>> 0);
    const pendingRequest = new PendingRequest(kind, id, this.#writeFrame);
    this.#pendingRequests.set(id, pendingRequest);
    this.#writeFrame(FrameType.open, id, payload);
    return pendingRequest;
  }

  /** Destroys the stream, and fails every pending request with `error`. */
  close(error: Error): void {
    if (this.#closeReason) return;
    this.#closeReason = error;
    this.stream.destroy();
    for (const pendingRequest of this.#pendingRequests.values()) pendingRequest.fail(error);
    this.#pendingRequests.clear();
    this.#closed.resolve(error);
  }

  #receive(chunk: Buffer): void {
    try {
      for (const frame of this.#decoder.push(this.#skipStaleData(chunk))) this.#dispatch(frame);
    } catch (error) {
      this.close(toError(error));
    }
  }

  /** Returns the part of `chunk` that follows roomd's echo of this session's hello frame. Earlier data is stale. */
  #skipStaleData(chunk: Buffer): Buffer {
    if (!this.#stale) return chunk;
    const buffered = Buffer.concat([this.#stale.tail, chunk]);
    const helloIndex = buffered.indexOf(this.#helloFrame);
    if (helloIndex >= 0) {
      this.#stale = undefined;
      return buffered.subarray(helloIndex + this.#helloFrame.length);
    }
    this.#stale = {
      bytes: this.#stale.bytes + chunk.length,
      tail: buffered.subarray(-this.#helloFrame.length),
    };
    if (this.#stale.bytes > MAX_STALE_BYTES)
      throw new WireError('sent too much data before completing the handshake');
    return Buffer.alloc(0);
  }

  #dispatch(frame: Frame): void {
    const pendingRequest = this.#pendingRequests.get(frame.channel);
    if (!pendingRequest) throw new WireError('sent a frame that answers no request');
    this.lastReceivedAt = performance.now();
    if (frame.type !== FrameType.reply) return pendingRequest.receive(frame);
    pendingRequest.settle(frame.payload);
    this.#pendingRequests.delete(frame.channel);
  }
}

/** Returns the message of an error from a request to roomd, and completes a `WireError`'s with its subject. */
export function describeRoomdError(error: unknown): string {
  if (error instanceof WireError) return `the room’s supervisor ${error.message}`;
  return getErrorMessage(error);
}
