import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { CHUNK } from '../wire/channel.ts';
import { RequestError } from '../wire/requests.ts';

export interface OpenFile {
  fd: number;
  size: number;
}

/**
 * Opens a file, calls `use` with it, and closes it. Throws a `RequestError` unless it is a regular file, because
 * reading a FIFO would block roomd.
 */
export async function withFile<T>(
  location: string | Buffer,
  name: string,
  use: (file: OpenFile) => T | Promise<T>,
): Promise<T> {
  const fd = openSync(location, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const stats = fstatSync(fd);
    if (!stats.isFile()) throw notAFile(name, stats.isDirectory());
    return await use({ fd, size: stats.size });
  } finally {
    closeSync(fd);
  }
}

export function notAFile(name: string, isFolder: boolean): RequestError {
  // The CLI's copy command looks for the words "is a folder" in this message.
  const what = isFolder ? 'a folder, not a file' : 'not a regular file';
  return new RequestError('invalid_arguments', `${JSON.stringify(name)} is ${what}.`);
}

/** Yields the bytes from `start` to `end`. The buffer is reused, so each chunk is valid only until the next one. */
export function* chunks({ fd }: OpenFile, start: number, end: number): Generator<Buffer> {
  const buffer = Buffer.allocUnsafe(Math.min(CHUNK, Math.max(0, end - start)));
  for (let at = start; at < end;) {
    const length = readSync(fd, buffer, 0, Math.min(buffer.length, end - at), at);
    if (length === 0)
      throw new RequestError('edit_conflict', 'A file was truncated while it was being read. Try again.');
    at += length;
    yield buffer.subarray(0, length);
  }
}
