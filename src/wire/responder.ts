import type { Readable, Writable } from 'node:stream';
import { WireChannel } from './wire-channel.ts';
import { createFrameWriter, type WriteFrame } from './frame-writer.ts';
import { type Frame, FrameDecoder, FrameType, encodeJsonPayload, parseJsonPayload } from './frames.ts';
import type { RoomdReplies } from './replies.ts';
import { RequestError, type RequestKind, type RoomdRequests } from './requests.ts';

/** roomd's side of one request: a channel that also reports when the gateway abandons the request. */
export class IncomingRequest extends WireChannel {
  /** Whether the gateway has cancelled this request, or its session has ended, as when another gateway connects. */
  isAbandoned = false;

  #resolveAbandoned = () => {};
  /** Resolves when the request is abandoned. */
  readonly whenAbandoned = new Promise<void>((resolve) => (this.#resolveAbandoned = resolve));

  abandon(): void {
    this.isAbandoned = true;
    this.#resolveAbandoned();
    this.close(ABANDONED, 'fails');
  }
}

const ABANDONED = new Error('the gateway abandoned the request');
const ALREADY_REPLIED = new Error('the request has already been answered');

export type RoomdRequestHandler = <Kind extends RequestKind>(
  kind: Kind,
  request: RoomdRequests[Kind],
  channel: IncomingRequest,
) => Promise<RoomdReplies[Kind]>;

/**
 * roomd's side of the stream. It passes each request to a handler and sends back the result or the error.
 * It serves one gateway at a time: the one that sent the most recent hello frame.
 */
export class Responder {
  /** When data from a gateway last arrived, as a `performance.now()` timestamp. */
  lastReceivedAt = performance.now();
  readonly #writeFrame: WriteFrame;
  #channels = new Map<number, IncomingRequest>();

  constructor(
    input: Readable,
    output: Writable,
    private readonly handleRequest: RoomdRequestHandler,
  ) {
    this.#writeFrame = createFrameWriter(output);
    const decoder = new FrameDecoder('skip');
    input.on('data', (chunk: Buffer) => {
      this.lastReceivedAt = performance.now();
      for (const frame of decoder.push(chunk)) this.#dispatch(frame);
    });
  }

  /** Abandons all requests in progress. No replies are sent for them. */
  endSession(): void {
    for (const channel of this.#channels.values()) channel.abandon();
    this.#channels = new Map();
  }

  #dispatch(frame: Frame): void {
    if (frame.type === FrameType.hello) {
      this.endSession();
      this.#writeFrame(FrameType.hello, 0, frame.payload);
    } else if (frame.type === FrameType.open) void this.#serve(frame);
    else if (frame.type === FrameType.cancel) this.#channels.get(frame.channel)?.abandon();
    else this.#channels.get(frame.channel)?.receive(frame);
  }

  async #serve({ channel: id, payload }: Frame): Promise<void> {
    const sessionChannels = this.#channels;
    const channel = new IncomingRequest(id, this.#writeFrame);
    sessionChannels.set(id, channel);
    let reply: Buffer;
    try {
      // Let the frames that arrived in the same chunk be handled first, because one of them may cancel this request.
      await Promise.resolve();
      if (channel.isAbandoned) throw ABANDONED;
      // The cast is safe because only a gateway writes these frames.
      const { kind, request } = parseJsonPayload(payload) as {
        kind: RequestKind;
        request: RoomdRequests[RequestKind];
      };
      reply = encodeJsonPayload({ value: await this.handleRequest(kind, request, channel) });
    } catch (error) {
      const code = error instanceof RequestError ? error.code : 'internal_error';
      const message = (error instanceof Error ? error.message : String(error)).slice(0, 8192);
      reply = encodeJsonPayload({ error: { code, message } });
    }
    channel.close(ALREADY_REPLIED, 'fails');
    sessionChannels.delete(id);
    if (sessionChannels === this.#channels) this.#writeFrame(FrameType.reply, id, reply);
  }
}
