/** Converts between tar archives and roomd's stream of tree entries. Neither is ever held in memory in full. */
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { extract, type Header, pack } from 'tar-stream';
import { toError, getErrorMessage, Refusal } from '../../errors.ts';
import { quoteForMessage } from '../../util/message-text.ts';
import { WireError } from '../../wire/frames.ts';
import { parseFromRoomd, type TreeEntry, treeEntrySchema } from '../../wire/replies.ts';
import type { PendingRequest } from '../../wire/requester.ts';
import { MAX_PATH_LENGTH } from '../../wire/requests.ts';
import { readFileContent } from './file-content.ts';

function isOutsideArchive(name: string): boolean {
  return name.startsWith('/') || name.split('/').includes('..');
}

/**
 * Streams roomd's response to a `pack` request as a tar archive. Calls `consume` with the archive only after roomd has
 * accepted the request.
 */
export async function streamTarFromRoomd(
  pending: PendingRequest<'pack'>,
  consume: (tar: AsyncIterable<unknown>) => Promise<void>,
): Promise<void> {
  let item = await pending.next();
  const archive = pack();
  const addEntries = async () => {
    for (; item; item = await pending.next()) {
      const {
        path: name,
        type,
        size,
        mode,
        modifiedMs,
        target: linkname,
      } = parseFromRoomd(treeEntrySchema, item.json);
      // The room may be hostile, and this archive is unpacked on a user's own machine.
      if (isOutsideArchive(name) || name.includes('\0') || type === 'link')
        throw new WireError('sent an archive entry that could point outside the archive');
      const header = { name, type, mode, linkname, mtime: new Date(Math.max(0, modifiedMs)) };
      if (type === 'file') await pipeline(readFileContent(pending, size), archive.entry({ ...header, size }));
      else await new Promise((resolve) => archive.entry(header, '', resolve));
    }
    await pending.reply;
    archive.finalize();
  };
  const entriesAdded = addEntries();
  entriesAdded.catch((error: unknown) => archive.destroy(toError(error)));
  await Promise.all([entriesAdded, consume(archive)]);
}

/** Converts a tar header to a roomd tree entry. Throws a `Refusal` if its path is unsafe or its type unsupported. */
function toTreeEntry({
  name,
  type,
  size = 0,
  mode = 0o644,
  mtime,
  linkname,
}: Partial<Header> & { name: string }): TreeEntry {
  const createRefusal = (code: Refusal['code'], reason: string) =>
    new Refusal(code, `The entry ${quoteForMessage(name)} ${reason}. Nothing was written.`);
  if (isOutsideArchive(name)) throw createRefusal('path_not_allowed', 'leads outside the target directory');
  const nameAndTarget = name + (linkname ?? '');
  if (nameAndTarget.length > MAX_PATH_LENGTH || /[\0\uFFFD]/.test(nameAndTarget))
    throw createRefusal('invalid_arguments', 'has a name that is too long or not UTF-8');
  const kind = type === 'contiguous-file' ? 'file' : type;
  if (kind !== 'file' && kind !== 'directory' && kind !== 'symlink' && kind !== 'link') {
    throw createRefusal('invalid_arguments', 'is not a file, a directory or a link');
  }
  const modifiedMs = mtime?.getTime() || Date.now();
  return {
    path: name,
    type: kind,
    size: kind === 'file' ? size : 0,
    mode: mode & 0o777,
    modifiedMs,
    target: linkname ?? undefined,
  };
}

/** Yields the body, decompressing it if its first byte is that of the gzip signature. */
async function* gunzipIfCompressed(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const chunks = body[Symbol.asyncIterator]();
  const first = await chunks.next();
  if (first.done) throw new Error('it is empty');
  async function* allChunks(firstChunk: Buffer) {
    yield firstChunk;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  if (first.value[0] !== 0x1f) return yield* allChunks(first.value);
  const gunzip: Readable & NodeJS.WritableStream = createGunzip({ chunkSize: 64 * 1024 });
  // Errors can be ignored here, because reading from `gunzip` throws them too.
  pipeline(allChunks(first.value), gunzip).catch(() => {});
  yield* gunzip;
}

/** Sends the entries of a plain or gzipped tar archive to roomd to unpack. Throws a `Refusal` if it is invalid. */
export async function streamTarToRoomd(
  body: AsyncIterable<Buffer>,
  pending: PendingRequest<'unpack'>,
): Promise<void> {
  const entries = extract();
  const inputPiped = pipeline(gunzipIfCompressed(body), entries);
  inputPiped.catch(() => {});
  try {
    for await (const entry of entries) {
      await pending.sendJson(toTreeEntry(entry.header));
      // The cast is safe because a tar entry is a stream of bytes.
      for await (const bytes of entry) await pending.sendContent(bytes as Buffer);
    }
    await inputPiped;
  } catch (error) {
    if (error instanceof Refusal || pending.isFinished) throw error;
    throw new Refusal(
      'invalid_arguments',
      `The body is not a complete tar archive: ${getErrorMessage(error).split('.', 1)[0]}. Nothing was written.`,
    );
  }
  pending.end();
}
