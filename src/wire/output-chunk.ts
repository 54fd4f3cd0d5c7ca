import { CHUNK_BYTES } from './wire-channel.ts';
import { WireError } from './frames.ts';
import { type StreamName, STREAM_NAMES } from './requests.ts';

/** How much of the start of each output stream of an operation is kept. */
export const KEPT_HEAD_BYTES = 32 * 1024 * 1024;
/** How much of the end of each output stream is kept. Output between the head and the tail is dropped. */
export const KEPT_TAIL_BYTES = 256 * 1024;
/** The gateway stores a running operation's output, and acknowledges it to roomd, whenever it has this much. */
export const STORE_THRESHOLD_BYTES = 128 * 1024;

export const TAIL_PREVIEW_BYTES = 8 * 1024;
export const TAIL_PREVIEW_INTERVAL_MS = 250;

/** A part of a command's standard output or standard error, as roomd sends it to the gateway. */
export interface OutputChunk {
  stream: StreamName;
  /** The position of the first byte within the stream. */
  offset: number;
  bytes: Buffer;
  /** Whether this is a preview of the latest output of a stream that is past its head. It is shown, but not stored. */
  isTailPreview: boolean;
}

/** One byte of flags (1 for stderr, 2 for a tail preview), then six bytes for the offset. */
const HEADER_BYTES = 7;

export function encodeOutputChunk({ stream, offset, bytes, isTailPreview }: OutputChunk): Buffer {
  const item = Buffer.allocUnsafe(HEADER_BYTES + bytes.length);
  item[0] = STREAM_NAMES.indexOf(stream) | (isTailPreview ? 2 : 0);
  item.writeUIntBE(offset, 1, 6);
  item.set(bytes, HEADER_BYTES);
  return item;
}

export function decodeOutputChunk(item: Buffer): OutputChunk {
  const flags = item[0] ?? 0;
  if (
    item.length <= HEADER_BYTES ||
    flags > 3 ||
    item.length > HEADER_BYTES + (flags & 2 ? TAIL_PREVIEW_BYTES : CHUNK_BYTES)
  )
    throw new WireError('sent a malformed chunk of output');
  return {
    stream: flags & 1 ? 'stderr' : 'stdout',
    offset: item.readUIntBE(1, 6),
    bytes: item.subarray(HEADER_BYTES),
    isTailPreview: (flags & 2) !== 0,
  };
}
