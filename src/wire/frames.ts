/**
 * The frame format of the stream between the gateway and roomd. Sizes are in bytes:
 *
 *     start (1) | version (1) | type (1) | channel (4) | length (4) | payload | stop (1)
 *
 * Containers outlive gateways, so later releases must keep supporting every version that has shipped.
 */
const WIRE_VERSION = 1;
export const MAX_PAYLOAD_BYTES = 1024 * 1024;

const START_BYTE = 0xa5;
const STOP_BYTE = 0x5a;
const HEADER_BYTES = 11;

export const FrameType = {
  /** Starts a session. roomd ends the previous session and echoes the frame. */
  hello: 1,
  /** Starts a request on a new channel. */
  open: 2,
  json: 3,
  bytes: 4,
  /** The sender has no more items for this channel. */
  end: 5,
  /** Allows the peer to send more bytes on this channel. */
  credit: 6,
  /** Completes a request with its result or its error. */
  reply: 7,
  cancel: 8,
} as const;

export interface Frame {
  type: number;
  channel: number;
  payload: Buffer;
}

/**
 * The peer violated the protocol, so nothing that it sends afterwards can be interpreted.
 * The message completes a sentence that begins with "the room's supervisor", for example "sent malformed JSON".
 */
export class WireError extends Error {}

export function encodeFrame(type: number, channel: number, payload: Uint8Array = Buffer.alloc(0)): Buffer {
  if (payload.length > MAX_PAYLOAD_BYTES)
    throw new RangeError(`a frame's payload is limited to ${MAX_PAYLOAD_BYTES} bytes`);
  const frame = Buffer.allocUnsafe(HEADER_BYTES + payload.length + 1);
  frame[0] = START_BYTE;
  frame[1] = WIRE_VERSION;
  frame[2] = type;
  frame.writeUInt32BE(channel, 3);
  frame.writeUInt32BE(payload.length, 7);
  frame.set(payload, HEADER_BYTES);
  frame[frame.length - 1] = STOP_BYTE;
  return frame;
}

/**
 * Returns the zeros that a gateway sends first when it reconnects, because the previous gateway may have stopped in the
 * middle of a frame. The zeros complete such a frame with an invalid stop byte, so roomd drops it whatever its payload.
 */
export function createResyncPadding(): Buffer {
  return Buffer.alloc(HEADER_BYTES + MAX_PAYLOAD_BYTES + 1);
}

export function encodeJsonPayload(value: unknown): Buffer {
  return Buffer.from(JSON.stringify(value));
}

export function parseJsonPayload(payload: Buffer): unknown {
  try {
    return JSON.parse(payload.toString());
  } catch (cause) {
    throw new WireError('sent malformed JSON', { cause });
  }
}

/** Decodes frames from a byte stream that arrives in chunks of any size. It buffers at most one frame. */
export class FrameDecoder {
  readonly #header = Buffer.alloc(HEADER_BYTES);
  #body: Buffer | undefined;
  #filledBytes = 0;

  /** On invalid input, `skip` moves on to the next frame (for roomd), and `fail` throws (for the gateway). */
  constructor(private readonly invalidInputMode: 'skip' | 'fail') {}

  *push(chunk: Buffer): Generator<Frame> {
    let offset = 0;
    while (offset < chunk.length) {
      if (!this.#body && this.#filledBytes === 0 && chunk[offset] !== START_BYTE) {
        this.#handleInvalidInput('sent data that is not a frame');
        offset = chunk.indexOf(START_BYTE, offset);
        if (offset < 0) return;
      }
      const target = this.#body ?? this.#header;
      const copied = chunk.copy(target, this.#filledBytes, offset);
      offset += copied;
      this.#filledBytes += copied;
      if (this.#filledBytes < target.length) return;

      this.#filledBytes = 0;
      if (!this.#body) {
        this.#body = this.#allocateBody();
        continue;
      }
      this.#body = undefined;
      if (target.at(-1) !== STOP_BYTE) this.#handleInvalidInput('sent a frame without a stop byte');
      else {
        const header = this.#header;
        yield { type: header.readUInt8(2), channel: header.readUInt32BE(3), payload: target.subarray(0, -1) };
      }
    }
  }

  /** Returns a buffer for the payload and the stop byte, or `undefined` if the header is invalid. */
  #allocateBody(): Buffer | undefined {
    const length = this.#header.readUInt32BE(7);
    if (this.#header[1] !== WIRE_VERSION)
      this.#handleInvalidInput(`sent a frame of the unsupported version ${this.#header[1]}`);
    else if (length > MAX_PAYLOAD_BYTES)
      this.#handleInvalidInput(`sent a frame that is too long (${length} bytes)`);
    else return Buffer.allocUnsafe(length + 1);
    return undefined;
  }

  #handleInvalidInput(message: string): void {
    if (this.invalidInputMode === 'fail') throw new WireError(message);
  }
}
