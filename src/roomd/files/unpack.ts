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
import type { RoomdReplies, TreeEntry } from '../../wire/replies.ts';
import { RequestError, type RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import type { DiskGuard } from '../limits/disk-guard.ts';
import { MIN_ENTRY_BYTES } from '../limits/disk-usage.ts';
import { errorCode } from './file-errors.ts';
import { lstatIfExists, isInsideWorkspace, relativeToWorkspace, resolveInWorkspace } from './paths.ts';
import { removeTree } from './remove.ts';
import { withStagingPath } from './staging.ts';
import { createFile } from './write.ts';
import { Yielder } from './yielder.ts';

/** Receives a directory tree into a staging directory, and moves it into place only after every entry was accepted. */
export function unpackTree(
  { path }: RoomdRequests['unpack'],
  channel: IncomingRequest,
  diskGuard: DiskGuard,
): Promise<RoomdReplies['unpack']> {
  const destination = resolveInWorkspace(path);
  return withStagingPath(async (staging) => {
    const total = { entries: 0, bytes: 0 };
    const yielder = new Yielder();
    await diskGuard.reserve(MIN_ENTRY_BYTES);
    mkdirSync(staging);
    for (let item = await channel.next(); item; item = await channel.next()) {
      // The cast is safe because `stageEntry` consumes each file's content, so the next item is always an entry.
      const entry = item.json as TreeEntry;
      await stageEntry(entry, staging, destination, channel, diskGuard).catch((error: unknown) => {
        throw toNameTooLongError(entry.path, error);
      });
      total.entries++;
      total.bytes += entry.size;
      if (yielder.isDue) await yielder.pause();
    }

    const moves = [...planRenames(staging, destination, destination)];
    mkdirSync(dirname(destination), { recursive: true });
    for (const [from, to] of moves) {
      renameSync(from, to);
      if (yielder.isDue) await yielder.pause();
    }
    return total;
  });
}

function entryRefusal(entry: TreeEntry, reason: string): RequestError {
  return new RequestError(
    'path_not_allowed',
    `The entry ${JSON.stringify(entry.path)} ${reason}. Nothing was written.`,
  );
}

/** Converts ENAMETOOLONG to an error that names the entry. Otherwise the message would name the request's own path. */
function toNameTooLongError(name: string, error: unknown): unknown {
  if (errorCode(error) !== 'ENAMETOOLONG') return error;
  const quotedName = JSON.stringify(name.length > 80 ? `${name.slice(0, 80).toWellFormed()}…` : name);
  return new RequestError(
    'invalid_arguments',
    `The entry ${quotedName} has a name that is too long: the limit is about 4050 bytes for a path, and 255 for each part. Nothing was written.`,
  );
}

/** Returns the location of the archive path `name` in the staging directory, and creates its parent directories. */
async function prepareStagingLocation(
  entry: TreeEntry,
  name: string,
  staging: string,
  diskGuard: DiskGuard,
): Promise<string> {
  const parts = name.split('/').filter((part) => part !== '' && part !== '.');
  if (name.startsWith('/') || parts.includes('..')) throw entryRefusal(entry, 'leads outside its directory');
  let location = staging;
  for (const part of parts) {
    const parentStats = lstatIfExists(location);
    if (parentStats && !parentStats.isDirectory())
      throw entryRefusal(entry, 'leads through a symlink or a file');
    if (!parentStats) {
      await diskGuard.reserve(MIN_ENTRY_BYTES);
      mkdirSync(location);
    }
    location = join(location, part);
  }
  return location;
}

async function stageEntry(
  entry: TreeEntry,
  staging: string,
  destination: string,
  channel: IncomingRequest,
  diskGuard: DiskGuard,
) {
  const location = await prepareStagingLocation(entry, entry.path, staging, diskGuard);
  const { target = '' } = entry;
  if (lstatIfExists(location)?.isDirectory()) {
    if (entry.type === 'directory') return;
    throw entryRefusal(entry, 'has the same name as a directory');
  }
  // As in tar, a later entry replaces an earlier one with the same name.
  await removeTree(location);

  if (entry.type === 'file') {
    await createFile(location, entry.mode | 0o400, receiveFileContent(channel, entry.size), diskGuard);
  } else {
    await diskGuard.reserve(MIN_ENTRY_BYTES);
    if (entry.type === 'directory') mkdirSync(location, entry.mode | 0o700);
    else if (entry.type === 'symlink') {
      const resolvedTarget = resolve(destination, dirname(entry.path), target);
      if (!isInsideWorkspace(resolvedTarget))
        throw entryRefusal(entry, `is a symlink to ${JSON.stringify(target)}, outside the workspace`);
      symlinkSync(target, location);
    } else {
      const original = await prepareStagingLocation(entry, target, staging, diskGuard);
      if (!lstatIfExists(original)?.isFile())
        throw entryRefusal(entry, 'is a hard link whose target is not a file in the archive');
      linkSync(original, location);
    }
  }
  lutimesSync(location, new Date(), new Date(entry.modifiedMs));
}

async function* receiveFileContent(channel: IncomingRequest, size: number): AsyncGenerator<Buffer> {
  for (let received = 0; received < size;) {
    const bytes = (await channel.next())?.bytes;
    if (!bytes) throw new RequestError('invalid_arguments', 'The archive ends in the middle of a file.');
    received += bytes.length;
    yield bytes;
  }
}

/** Yields the renames that merge `from` into `to`, without performing them. Throws if one of them would fail. */
function* planRenames(
  from: string,
  to: string,
  destination: string,
): Generator<[string, string], void, undefined> {
  const isDirectory = lstatIfExists(from)?.isDirectory() ?? false;
  const target = resolveInWorkspace(to);
  const existing = lstatIfExists(target);
  if (existing && existing.isDirectory() !== isDirectory) {
    const description = isDirectory
      ? 'a file in the workspace but a directory'
      : 'a directory in the workspace but a file';
    const name = JSON.stringify(relativeToWorkspace(to));
    throw new RequestError(
      'invalid_arguments',
      `${name} is ${description} in the archive. Nothing was written.`,
    );
  }
  if (!existing || !isDirectory) return yield [from, isDirectory ? target : to];
  accessSync(target, constants.W_OK);
  for (const name of readdirSync(from)) {
    const [source, childTarget] = [join(from, name), join(target, name)];
    try {
      if (lstatIfExists(source)?.isSymbolicLink() && lstatIfExists(childTarget)?.isSymbolicLink())
        yield [source, childTarget];
      else yield* planRenames(source, childTarget, destination);
    } catch (error) {
      throw toNameTooLongError(relative(destination, childTarget), error);
    }
  }
}
