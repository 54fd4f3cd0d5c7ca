import {
  accessSync,
  constants,
  linkSync,
  lutimesSync,
  mkdirSync,
  readdirSync,
  renameSync,
  symlinkSync,
} from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import type { Replies, TreeEntry } from '../wire/replies.ts';
import { RequestError, type Requests } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import type { DiskGuard } from './disk-guard.ts';
import { ENTRY_BYTES } from './disk-usage.ts';
import { errorCode } from './file-errors.ts';
import { entryAt, isInside, relativeToWorkspace, resolveInside } from './paths.ts';
import { removeTree } from './remove.ts';
import { withStaging } from './staging.ts';
import { createFile } from './write.ts';
import { Pace } from './yielder.ts';

/** Receives a directory tree into a staging directory, and moves it into place only after every entry was accepted. */
export function unpack(
  { path }: Requests['unpack'],
  channel: Asked,
  disk: DiskGuard,
): Promise<Replies['unpack']> {
  const destination = resolveInside(path);
  return withStaging(async (staging) => {
    const total = { entries: 0, bytes: 0 };
    const pace = new Pace();
    await disk.take(ENTRY_BYTES);
    mkdirSync(staging);
    for (let item = await channel.next(); item; item = await channel.next()) {
      // The cast is safe because `stageEntry` consumes each file's content, so the next item is always an entry.
      const entry = item.json as TreeEntry;
      await stage(entry, staging, destination, channel, disk).catch((error: unknown) => {
        throw naming(entry.path, error);
      });
      total.entries++;
      total.bytes += entry.size;
      if (pace.due) await pace.pause();
    }

    const moves = [...plan(staging, destination, destination)];
    mkdirSync(dirname(destination), { recursive: true });
    for (const [from, to] of moves) {
      renameSync(from, to);
      if (pace.due) await pace.pause();
    }
    return total;
  });
}

function refusal(entry: TreeEntry, why: string): RequestError {
  return new RequestError(
    'path_not_allowed',
    `The entry ${JSON.stringify(entry.path)} ${why}. Nothing was written.`,
  );
}

/** Converts ENAMETOOLONG to an error that names the entry. Otherwise the message would name the request's own path. */
function naming(name: string, error: unknown): unknown {
  if (errorCode(error) !== 'ENAMETOOLONG') return error;
  const shown = JSON.stringify(name.length > 80 ? `${name.slice(0, 80).toWellFormed()}…` : name);
  return new RequestError(
    'invalid_arguments',
    `The entry ${shown} has a name that is too long: the limit is about 4050 bytes for a path, and 255 for each part. Nothing was written.`,
  );
}

/** Returns the location of the archive path `name` in the staging directory, and creates its parent directories. */
async function place(entry: TreeEntry, name: string, staging: string, disk: DiskGuard): Promise<string> {
  const parts = name.split('/').filter((part) => part !== '' && part !== '.');
  if (name.startsWith('/') || parts.includes('..')) throw refusal(entry, 'leads outside its directory');
  let location = staging;
  for (const part of parts) {
    const folder = entryAt(location);
    if (folder && !folder.isDirectory()) throw refusal(entry, 'leads through a symlink or a file');
    if (!folder) {
      await disk.take(ENTRY_BYTES);
      mkdirSync(location);
    }
    location = join(location, part);
  }
  return location;
}

async function stage(
  entry: TreeEntry,
  staging: string,
  destination: string,
  channel: Asked,
  disk: DiskGuard,
) {
  const location = await place(entry, entry.path, staging, disk);
  const { target = '' } = entry;
  if (entryAt(location)?.isDirectory()) {
    if (entry.type === 'directory') return;
    throw refusal(entry, 'has the same name as a directory');
  }
  // As in tar, a later entry replaces an earlier one with the same name.
  await removeTree(location);

  if (entry.type === 'file') {
    await createFile(location, entry.mode | 0o400, content(channel, entry.size), disk);
  } else {
    await disk.take(ENTRY_BYTES);
    if (entry.type === 'directory') mkdirSync(location, entry.mode | 0o700);
    else if (entry.type === 'symlink') {
      const pointsAt = resolve(destination, dirname(entry.path), target);
      if (!isInside(pointsAt))
        throw refusal(entry, `is a symlink to ${JSON.stringify(target)}, outside the workspace`);
      symlinkSync(target, location);
    } else {
      const original = await place(entry, target, staging, disk);
      if (!entryAt(original)?.isFile())
        throw refusal(entry, 'is a hard link whose target is not a file in the archive');
      linkSync(original, location);
    }
  }
  lutimesSync(location, new Date(), new Date(entry.modifiedMs));
}

async function* content(channel: Asked, size: number): AsyncGenerator<Buffer> {
  for (let received = 0; received < size;) {
    const bytes = (await channel.next())?.bytes;
    if (!bytes) throw new RequestError('invalid_arguments', 'The archive ends in the middle of a file.');
    received += bytes.length;
    yield bytes;
  }
}

/** Yields the renames that merge `from` into `to`, without performing them. Throws if one of them would fail. */
function* plan(from: string, to: string, destination: string): Generator<[string, string], void, undefined> {
  const isFolder = entryAt(from)?.isDirectory() ?? false;
  const target = resolveInside(to);
  const present = entryAt(target);
  if (present && present.isDirectory() !== isFolder) {
    const what = isFolder
      ? 'a file in the workspace but a directory'
      : 'a directory in the workspace but a file';
    const name = JSON.stringify(relativeToWorkspace(to));
    throw new RequestError('invalid_arguments', `${name} is ${what} in the archive. Nothing was written.`);
  }
  if (!present || !isFolder) return yield [from, isFolder ? target : to];
  accessSync(target, constants.W_OK);
  for (const name of readdirSync(from)) {
    const [source, place] = [join(from, name), join(target, name)];
    try {
      if (entryAt(source)?.isSymbolicLink() && entryAt(place)?.isSymbolicLink()) yield [source, place];
      else yield* plan(source, place, destination);
    } catch (error) {
      throw naming(relative(destination, place), error);
    }
  }
}
