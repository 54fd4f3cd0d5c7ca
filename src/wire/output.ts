import { CHUNK } from './channel.ts';
import { WireError } from './frames.ts';
import { type StreamName, STREAMS } from './requests.ts';

/** Of each stream of an operation, this much of the start is kept... */
export const KEPT_HEAD = 32 * 1024 * 1024;
/** ...and this much of the end. */
export const KEPT_TAIL = 256 * 1024;
/** The gateway stores a running operation's output, and says so, whenever it holds this much. */
export const STORE_EVERY = 128 * 1024;

export const GLIMPSE_BYTES = 8 * 1024;
export const GLIMPSE_EVERY_MS = 250;

export interface Piece {
  stream: StreamName;
  /** Where in the stream the bytes start. */
  offset: number;
  bytes: Buffer;
  /** A look at the latest output of a stream that is past `KEPT_HEAD`: to be shown, and not stored. */
  glimpse: boolean;
}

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
    throw new WireError('a malformed piece of output');
  return {
    stream: flags & 1 ? 'stderr' : 'stdout',
    offset: item.readUIntBE(1, 6),
    bytes: item.subarray(HEADER),
    glimpse: (flags & 2) !== 0,
  };
}
