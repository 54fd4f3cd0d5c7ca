/** Converts between tar archives and roomd's stream of tree entries. Neither is ever held in memory in full. */
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { extract, type Header, pack } from 'tar-stream';
import { asError, messageOf, Refusal } from '../errors.ts';
import { quoted } from '../policy/names.ts';
import { WireError } from '../wire/frames.ts';
import { parseFromRoomd, type TreeEntry, treeEntry } from '../wire/replies.ts';
import type { Exchange } from '../wire/requester.ts';
import { MAX_PATH } from '../wire/requests.ts';
import { announcedContent } from './file-content.ts';

function leavesArchive(name: string): boolean {
  return name.startsWith('/') || name.split('/').includes('..');
}

/**
 * Streams roomd's response to a `pack` request as a tar archive. Calls `consume` with the archive only after roomd has
 * accepted the request.
 */
export async function writeArchive(
  exchange: Exchange<'pack'>,
  begin: (tar: AsyncIterable<unknown>) => Promise<void>,
): Promise<void> {
  let item = await exchange.next();
  const archive = pack();
  const fill = async () => {
    for (; item; item = await exchange.next()) {
      const {
        path: name,
        type,
        size,
        mode,
        modifiedMs,
        target: linkname,
      } = parseFromRoomd(treeEntry, item.json);
      // The room may be hostile, and this archive is unpacked on a user's own machine.
      if (leavesArchive(name) || name.includes('\0') || type === 'link')
        throw new WireError('sent an archive entry that could point outside the archive');
      const header = { name, type, mode, linkname, mtime: new Date(Math.max(0, modifiedMs)) };
      if (type === 'file')
        await pipeline(announcedContent(exchange, size), archive.entry({ ...header, size }));
      else await new Promise((resolve) => archive.entry(header, '', resolve));
    }
    await exchange.reply;
    archive.finalize();
  };
  const filled = fill();
  filled.catch((error: unknown) => archive.destroy(asError(error)));
  await Promise.all([filled, begin(archive)]);
}

/** Converts a tar header to a roomd tree entry. Throws a `Refusal` if its path is unsafe or its type unsupported. */
function entryOf({
  name,
  type,
  size = 0,
  mode = 0o644,
  mtime,
  linkname,
}: Partial<Header> & { name: string }): TreeEntry {
  const refusal = (code: Refusal['code'], why: string) =>
    new Refusal(code, `The entry ${quoted(name)} ${why}. Nothing was written.`);
  if (leavesArchive(name)) throw refusal('path_not_allowed', 'leads outside the target directory');
  const text = name + (linkname ?? '');
  if (text.length > MAX_PATH || /[\0\uFFFD]/.test(text))
    throw refusal('invalid_arguments', 'has a name that is too long or not UTF-8');
  const kind = type === 'contiguous-file' ? 'file' : type;
  if (kind !== 'file' && kind !== 'directory' && kind !== 'symlink' && kind !== 'link') {
    throw refusal('invalid_arguments', 'is not a file, a directory or a link');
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
async function* unzipped(body: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const rest = body[Symbol.asyncIterator]();
  const first = await rest.next();
  if (first.done) throw new Error('it is empty');
  async function* whole(start: Buffer) {
    yield start;
    yield* { [Symbol.asyncIterator]: () => rest };
  }
  if (first.value[0] !== 0x1f) return yield* whole(first.value);
  const gunzip: Readable & NodeJS.WritableStream = createGunzip({ chunkSize: 64 * 1024 });
  // Errors can be ignored here, because reading from `gunzip` throws them too.
  pipeline(whole(first.value), gunzip).catch(() => {});
  yield* gunzip;
}

/** Sends the entries of a plain or gzipped tar archive to roomd to unpack. Throws a `Refusal` if it is invalid. */
export async function readArchive(body: AsyncIterable<Buffer>, exchange: Exchange<'unpack'>): Promise<void> {
  const entries = extract();
  const fed = pipeline(unzipped(body), entries);
  fed.catch(() => {});
  try {
    for await (const entry of entries) {
      await exchange.sendJson(entryOf(entry.header));
      // The cast is safe because a tar entry is a stream of bytes.
      for await (const bytes of entry) await exchange.sendContent(bytes as Buffer);
    }
    await fed;
  } catch (error) {
    if (error instanceof Refusal || exchange.isOver) throw error;
    throw new Refusal(
      'invalid_arguments',
      `The body is not a complete tar archive: ${messageOf(error).split('.', 1)[0]}. Nothing was written.`,
    );
  }
  exchange.end();
}
