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
import type { Replies } from '../wire/replies.ts';
import type { Requests } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import type { DiskGuard } from './disk-guard.ts';
import { bytesTaken, ENTRY_BYTES } from './disk-usage.ts';
import { entryAt, resolveInside } from './paths.ts';
import { chunks, notAFile, withFile } from './regular-file.ts';
import { withStaging } from './staging.ts';
import { Pace } from './yielder.ts';

type Content = AsyncIterable<Buffer> | Iterable<Buffer>;

/** Creates a new file, reserving disk quota for each chunk before writing it. Returns the file's size. */
export async function createFile(
  location: string,
  mode: number,
  content: Content,
  disk: DiskGuard,
): Promise<number> {
  await disk.take(ENTRY_BYTES);
  const fd = openSync(location, 'wx', 0o600);
  const pace = new Pace();
  let size = 0;
  try {
    for await (const chunk of content) {
      await disk.take(chunk.length);
      for (let at = 0; at < chunk.length;) at += writeSync(fd, chunk, at);
      size += chunk.length;
      if (pace.due) await pace.pause();
    }
    fchmodSync(fd, mode);
  } finally {
    closeSync(fd);
  }
  return size;
}

/** Replaces `target` atomically: a reader sees either the old file or the new one, and a failure keeps the old one. */
export function replaceFile(
  target: string,
  request: Requests['write'],
  content: Content,
  disk: DiskGuard,
): Promise<Replies['write']> {
  const old = entryAt(target);
  if (request.path.endsWith('/') || (old && !old.isFile()))
    throw notAFile(request.path, old?.isDirectory() ?? true);
  if (old) accessSync(target, constants.W_OK);
  const kept = old ? old.mode & 0o777 : 0o644;
  const mode = request.executable === undefined ? kept : request.executable ? kept | 0o111 : kept & 0o666;

  const write = async (staged: string) => {
    await disk.take(0, request.expectedBytes);
    const size = await createFile(staged, mode, content, disk);
    mkdirSync(dirname(target), { recursive: true });
    renameSync(staged, target);
    return { size, created: !old };
  };
  return disk.replacing(old ? bytesTaken(old) : 0, () => withStaging(write));
}

const turns = new Map<string, Promise<unknown>>();

/** Runs `change` after all earlier changes to `target`, so that none is based on content that another is replacing. */
export function inTurn<T>(target: string, change: () => Promise<T>): Promise<T> {
  const turn = (turns.get(target) ?? Promise.resolve()).then(change, change);
  turns.set(target, turn);
  return turn.finally(() => {
    if (turns.get(target) === turn) turns.delete(target);
  });
}

export function writeFile(
  request: Requests['write'],
  channel: Asked,
  disk: DiskGuard,
): Promise<Replies['write']> {
  const target = resolveInside(request.path);
  return inTurn(target, () => {
    if (!request.append || !entryAt(target)) return replaceFile(target, request, channel.content(), disk);
    return withFile(target, request.path, (file) => {
      async function* joined() {
        yield* chunks(file, 0, file.size);
        yield* channel.content();
      }
      return replaceFile(target, request, joined(), disk);
    });
  });
}
