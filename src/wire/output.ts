import { CHUNK } from './channel.ts';
import { WireError } from './frames.ts';
import { type StreamName, STREAMS } from './requests.ts';

/** How much of the start of each output stream of an operation is kept. */
export const KEPT_HEAD = 32 * 1024 * 1024;
/** How much of the end of each output stream is kept. Output between the head and the tail is dropped. */
export const KEPT_TAIL = 256 * 1024;
/** The gateway stores a running operation's output, and acknowledges it to roomd, whenever it has this much. */
export const STORE_EVERY = 128 * 1024;

export const GLIMPSE_BYTES = 8 * 1024;
export const GLIMPSE_EVERY_MS = 250;

/** A part of a command's standard output or standard error, as roomd sends it to the gateway. */
export interface Piece {
  stream: StreamName;
  /** The position of the first byte within the stream. */
  offset: number;
  bytes: Buffer;
  /** Whether this is a preview of the latest output of a stream that is past its head. It is shown, but not stored. */
  glimpse: boolean;
}

/** One byte of flags (1 for stderr, 2 for a tail preview), then six bytes for the offset. */
const HEADER = 7;

export function encodePiece({ stream, offset, bytes, glimpse }: Piece): Buffer {
  const item = Buffer.allocUnsafe(HEADER + bytes.length);
  item[0] = STREAMS.indexOf(stream) | (glimpse ? 2 : 0);
  item.writeUIntBE(offset, 1, 6);
  item.set(bytes, HEADER);
  return item;
}

export function decodePiece(item: Buffer): Piece {
  const flags = item[0] ?? 0;
  if (item.length <= HEADER || flags > 3 || item.length > HEADER + (flags & 2 ? GLIMPSE_BYTES : CHUNK))
    throw new WireError('sent a malformed chunk of output');
  return {
    stream: flags & 1 ? 'stderr' : 'stdout',
    offset: item.readUIntBE(1, 6),
    bytes: item.subarray(HEADER),
    glimpse: (flags & 2) !== 0,
  };
}
