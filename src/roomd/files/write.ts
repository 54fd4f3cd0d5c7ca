import {
  accessSync,
  closeSync,
  constants,
  fchmodSync,
  mkdirSync,
  openSync,
  renameSync,
  writeSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { StringDecoder } from 'node:string_decoder';
import type { RoomdReplies } from '../../wire/replies.ts';
import type { RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { encodeText } from '../../wire/text-encoding.ts';
import type { DiskGuard } from '../limits/disk-guard.ts';
import { chargedBytes, MIN_ENTRY_BYTES } from '../limits/disk-usage.ts';
import { detectEncoding } from './detect-encoding.ts';
import { lstatIfExists, resolveInWorkspace } from './paths.ts';
import { readChunks, notAFileError, withRegularFile } from './regular-file.ts';
import { withStagingPath } from './staging.ts';
import { Yielder } from './yielder.ts';

type Content = AsyncIterable<Buffer> | Iterable<Buffer>;

/** Creates a new file, reserving disk quota for each chunk before writing it. Returns the file's size. */
export async function createFile(
  location: string,
  mode: number,
  content: Content,
  diskGuard: DiskGuard,
): Promise<number> {
  await diskGuard.reserve(MIN_ENTRY_BYTES);
  const fd = openSync(location, 'wx', 0o600);
  const yielder = new Yielder();
  let size = 0;
  try {
    for await (const chunk of content) {
      await diskGuard.reserve(chunk.length);
      for (let written = 0; written < chunk.length;) written += writeSync(fd, chunk, written);
      size += chunk.length;
      if (yielder.isDue) await yielder.pause();
    }
    fchmodSync(fd, mode);
  } finally {
    closeSync(fd);
  }
  return size;
}

/**
 * Replaces `target` atomically: a reader sees either the old file or the new one, and a failure keeps the old one.
 * Other hard links keep the old content, so a change in node_modules cannot corrupt a shared store such as pnpm's.
 */
export function replaceFile(
  target: string,
  request: RoomdRequests['write'],
  content: Content,
  diskGuard: DiskGuard,
): Promise<RoomdReplies['write']> {
  const existing = lstatIfExists(target);
  if (request.path.endsWith('/') || (existing && !existing.isFile()))
    throw notAFileError(request.path, existing?.isDirectory() ?? true);
  if (existing) accessSync(target, constants.W_OK);
  const baseMode = existing ? existing.mode & 0o777 : 0o644;
  const mode =
    request.executable === undefined ? baseMode : request.executable ? baseMode | 0o111 : baseMode & 0o666;

  const write = async (stagingPath: string) => {
    await diskGuard.reserve(0, request.expectedBytes);
    const size = await createFile(stagingPath, mode, content, diskGuard);
    mkdirSync(dirname(target), { recursive: true });
    renameSync(stagingPath, target);
    return { size, created: !existing };
  };
  return diskGuard.whileReplacing(existing ? chargedBytes(existing) : 0, () => withStagingPath(write));
}

const lastChangeByPath = new Map<string, Promise<unknown>>();

/** Runs `change` after all earlier changes to `target`, so that none is based on content that another is replacing. */
export function withFileLock<T>(target: string, change: () => Promise<T>): Promise<T> {
  const result = (lastChangeByPath.get(target) ?? Promise.resolve()).then(change, change);
  lastChangeByPath.set(target, result);
  return result.finally(() => {
    if (lastChangeByPath.get(target) === result) lastChangeByPath.delete(target);
  });
}

export function writeWorkspaceFile(
  request: RoomdRequests['write'],
  channel: IncomingRequest,
  diskGuard: DiskGuard,
): Promise<RoomdReplies['write']> {
  const target = resolveInWorkspace(request.path);
  return withFileLock(target, () => {
    if (!request.append || !lstatIfExists(target))
      return replaceFile(target, request, channel.content(), diskGuard);
    return withRegularFile(target, request.path, (file) => {
      const encoding = request.isText ? detectEncoding(file) : 'utf-8';
      async function* appendedContent() {
        yield* readChunks(file, 0, file.size);
        const decoder = new StringDecoder();
        for await (const chunk of channel.content())
          yield encoding === 'utf-8' ? chunk : encodeText(decoder.write(chunk), encoding);
      }
      return replaceFile(target, request, appendedContent(), diskGuard);
    });
  });
}
