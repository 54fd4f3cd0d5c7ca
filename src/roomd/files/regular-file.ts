import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { CHUNK_BYTES } from '../../wire/wire-channel.ts';
import { RequestError } from '../../wire/requests.ts';

export interface OpenFile {
  fd: number;
  size: number;
}

/**
 * Opens a file, calls `use` with it, and closes it. Throws a `RequestError` unless it is a regular file, because
 * reading a FIFO would block roomd.
 */
export async function withRegularFile<T>(
  location: string | Buffer,
  name: string,
  use: (file: OpenFile) => T | Promise<T>,
): Promise<T> {
  const fd = openSync(location, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const stats = fstatSync(fd);
    if (!stats.isFile()) throw notAFileError(name, stats.isDirectory());
    return await use({ fd, size: stats.size });
  } finally {
    closeSync(fd);
  }
}

export function notAFileError(name: string, isDirectory: boolean): RequestError {
  // The CLI's copy command looks for the words "is a folder" in this message.
  const description = isDirectory ? 'a folder, not a file' : 'not a regular file';
  return new RequestError('invalid_arguments', `${JSON.stringify(name)} is ${description}.`);
}

/** Yields the bytes from `start` to `end`. The buffer is reused, so each chunk is valid only until the next one. */
export function* readChunks({ fd }: OpenFile, start: number, end: number): Generator<Buffer> {
  const buffer = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, Math.max(0, end - start)));
  for (let position = start; position < end;) {
    const length = readSync(fd, buffer, 0, Math.min(buffer.length, end - position), position);
    if (length === 0)
      throw new RequestError('edit_conflict', 'A file was truncated while it was being read. Try again.');
    position += length;
    yield buffer.subarray(0, length);
  }
}

/** Returns the bytes from `start` to `end`, or to the end of the file if that comes first. */
export function readRange({ fd, size }: OpenFile, start: number, end: number): Buffer {
  const buffer = Buffer.allocUnsafe(Math.max(0, Math.min(end, size) - start));
  return buffer.subarray(0, readSync(fd, buffer, 0, buffer.length, start));
}
