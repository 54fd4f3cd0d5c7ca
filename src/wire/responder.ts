import type { Readable, Writable } from 'node:stream';
import { Channel } from './channel.ts';
import { frameWriter, type WriteFrame } from './frame-writer.ts';
import { type Frame, FrameDecoder, FrameType, jsonPayload, parseJsonPayload } from './frames.ts';
import type { Replies } from './replies.ts';
import { RequestError, type RequestKind, type Requests } from './requests.ts';

/** roomd's side of one request: a channel that also reports when the gateway abandons the request. */
export class Asked extends Channel {
  /** Whether the gateway has cancelled this request, or its session has ended, as when another gateway connects. */
  abandoned = false;

  #onAbandon = () => {};
  /** Resolves when the request is abandoned. */
  readonly given = new Promise<void>((resolve) => (this.#onAbandon = resolve));

  abandon(): void {
    this.abandoned = true;
    this.#onAbandon();
    this.close(GIVEN_UP, 'fails');
  }
}

const GIVEN_UP = new Error('the gateway abandoned the request');
const ANSWERED = new Error('the request has already been answered');

export type Answer = <Kind extends RequestKind>(
  kind: Kind,
  request: Requests[Kind],
  channel: Asked,
) => Promise<Replies[Kind]>;

/**
 * roomd's side of the stream. It passes each request to a handler and sends back the result or the error.
 * It serves one gateway at a time: the one that sent the most recent hello frame.
 */
export class Responder {
  /** When data from a gateway last arrived, as a `performance.now()` timestamp. */
  heardAt = performance.now();
  readonly #write: WriteFrame;
  #channels = new Map<number, Asked>();

  constructor(
    input: Readable,
    output: Writable,
    private readonly answer: Answer,
  ) {
    this.#write = frameWriter(output);
    const decoder = new FrameDecoder('skip');
    input.on('data', (chunk: Buffer) => {
      this.heardAt = performance.now();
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
      this.#write(FrameType.hello, 0, frame.payload);
    } else if (frame.type === FrameType.open) void this.#serve(frame);
    else if (frame.type === FrameType.cancel) this.#channels.get(frame.channel)?.abandon();
    else this.#channels.get(frame.channel)?.receive(frame);
  }

  async #serve({ channel: id, payload }: Frame): Promise<void> {
    const session = this.#channels;
    const channel = new Asked(id, this.#write);
    session.set(id, channel);
    let reply: Buffer;
    try {
      // Let the frames that arrived in the same chunk be handled first, because one of them may cancel this request.
      await Promise.resolve();
      if (channel.abandoned) throw GIVEN_UP;
      // The cast is safe because only a gateway writes these frames.
      const { kind, request } = parseJsonPayload(payload) as {
        kind: RequestKind;
        request: Requests[RequestKind];
      };
      reply = jsonPayload({ value: await this.answer(kind, request, channel) });
    } catch (error) {
      const code = error instanceof RequestError ? error.code : 'internal_error';
      const message = (error instanceof Error ? error.message : String(error)).slice(0, 8192);
      reply = jsonPayload({ error: { code, message } });
    }
    channel.close(ANSWERED, 'fails');
    session.delete(id);
    if (session === this.#channels) this.#write(FrameType.reply, id, reply);
  }
}
