import type { Readable, Writable } from 'node:stream';
import { Channel } from './channel.ts';
import { frameWriter, type WriteFrame } from './frame-writer.ts';
import { type Frame, FrameDecoder, FrameType, jsonPayload, parseJsonPayload } from './frames.ts';
import type { Replies } from './replies.ts';
import { RequestError, type RequestKind, type Requests } from './requests.ts';

/** A channel as the one who answers sees it. */
export class Asked extends Channel {
  /** The gateway gave up on this request, or another gateway has taken its place. */
  abandoned = false;

  #onAbandon = () => {};
  /** Resolves when it is abandoned. */
  readonly given = new Promise<void>((resolve) => (this.#onAbandon = resolve));

  abandon(): void {
    this.abandoned = true;
    this.#onAbandon();
    this.close(GIVEN_UP, 'fails');
  }
}

const GIVEN_UP = new Error('the gateway gave up on the request');
const ANSWERED = new Error('the request is answered');

export type Answer = <Kind extends RequestKind>(
  kind: Kind,
  request: Requests[Kind],
  channel: Asked,
) => Promise<Replies[Kind]>;

/** roomd's end of the stream. It serves one gateway at a time: the last that said hello. */
export class Responder {
  /** When a gateway last spoke, by `performance.now()`. */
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

  /** Gives up the requests that are under way, and answers none of them. */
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
      // The frames that came with this one go first: one of them may cancel it.
      await Promise.resolve();
      if (channel.abandoned) throw GIVEN_UP;
      // The cast is safe: only a gateway writes these frames.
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
