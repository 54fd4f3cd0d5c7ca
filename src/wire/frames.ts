/**
 * The framing between the gateway and roomd.
 *
 *     start (1) | version (1) | type (1) | channel (4) | length (4) | payload | stop (1)
 *
 * Containers outlive gateways, so a later release must still speak every version that has shipped.
 */
const WIRE_VERSION = 1;
export const MAX_PAYLOAD = 1024 * 1024;

const START = 0xa5;
const STOP = 0x5a;
const HEADER = 11;

export const FrameType = {
  /** Starts a session. roomd forgets the last one, and echoes the frame. */
  hello: 1,
  open: 2,
  json: 3,
  bytes: 4,
  /** The sender has no more items for this channel. */
  end: 5,
  credit: 6,
  reply: 7,
  cancel: 8,
} as const;

export interface Frame {
  type: number;
  channel: number;
  payload: Buffer;
}

/** The peer broke the protocol. Nothing that it sends afterwards can be understood. */
export class WireError extends Error {}

export function encodeFrame(type: number, channel: number, payload: Uint8Array = Buffer.alloc(0)): Buffer {
  if (payload.length > MAX_PAYLOAD) throw new RangeError(`a frame holds at most ${MAX_PAYLOAD} bytes`);
  const frame = Buffer.allocUnsafe(HEADER + payload.length + 1);
  frame[0] = START;
  frame[1] = WIRE_VERSION;
  frame[2] = type;
  frame.writeUInt32BE(channel, 3);
  frame.writeUInt32BE(payload.length, 7);
  frame.set(payload, HEADER);
  frame[frame.length - 1] = STOP;
  return frame;
}

/**
 * What a gateway sends first to a roomd that another gateway may have left in the middle of a frame.
 * The zeros fill any such frame and spoil its stop byte, so it is dropped whatever its payload held.
 */
export function padding(): Buffer {
  return Buffer.alloc(HEADER + MAX_PAYLOAD + 1);
}

export function jsonPayload(value: unknown): Buffer {
  return Buffer.from(JSON.stringify(value));
}

export function parseJsonPayload(payload: Buffer): unknown {
  try {
    return JSON.parse(payload.toString());
  } catch (cause) {
    throw new WireError('a frame holds malformed JSON', { cause });
  }
}

/** Turns chunks of any size into frames. It holds at most one frame. */
export class FrameDecoder {
  readonly #header = Buffer.alloc(HEADER);
  #body: Buffer | undefined;
  #filled = 0;

  /** `skip` passes over what is not a frame, as roomd must; `fail` throws, as the gateway must. */
  constructor(private readonly onDamage: 'skip' | 'fail') {}

  *push(chunk: Buffer): Generator<Frame> {
    let at = 0;
    while (at < chunk.length) {
      if (!this.#body && this.#filled === 0 && chunk[at] !== START) {
        this.#damaged('bytes that are not a frame');
        at = chunk.indexOf(START, at);
        if (at < 0) return;
      }
      const target = this.#body ?? this.#header;
      const copied = chunk.copy(target, this.#filled, at);
      at += copied;
      this.#filled += copied;
      if (this.#filled < target.length) return;

      this.#filled = 0;
      if (!this.#body) {
        this.#body = this.#bodyForHeader();
        continue;
      }
      this.#body = undefined;
      if (target.at(-1) !== STOP) this.#damaged('a frame without its stop byte');
      else {
        const header = this.#header;
        yield { type: header.readUInt8(2), channel: header.readUInt32BE(3), payload: target.subarray(0, -1) };
      }
    }
  }

  #bodyForHeader(): Buffer | undefined {
    const length = this.#header.readUInt32BE(7);
    if (this.#header[1] !== WIRE_VERSION) this.#damaged(`a frame of version ${this.#header[1]}`);
    else if (length > MAX_PAYLOAD) this.#damaged(`a frame of ${length} bytes`);
    else return Buffer.allocUnsafe(length + 1);
    return undefined;
  }

  #damaged(what: string): void {
    if (this.onDamage === 'fail') throw new WireError(what);
  }
}
