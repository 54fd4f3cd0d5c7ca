import { createReadStream, createWriteStream, mkdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { basename, dirname, join, posix } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { create, extract } from 'tar';
import { z } from 'zod';
import { codeOf, messageOf, WarroomError } from '../errors.ts';
import { UsageError } from './options.ts';
import { entryPage, fetchJson, type Place, placeOf, type RemoteOptions, routeTo, send } from './remote.ts';

const aboutEntry = z.object({ entry: z.object({ path: z.string() }).optional() });

/**
 * Runs `warroom cp`. A directory's entries are copied into the destination. A file is copied to the destination, or
 * into it if that is a directory.
 */
export async function copy(from: string, to: string, options: RemoteOptions): Promise<void> {
  const [source, destination] = [placeOf(from), placeOf(to)];
  if (source && !destination) return download(source, to, options);
  if (destination && !source) return upload(from, destination, options);
  throw new UsageError(
    'Exactly one side must be ROOM:PATH. Write a local name that contains a colon as ./NAME.',
  );
}

const namesFolder = (path: string) => path === '' || path === '.' || path.endsWith('/');

/** Listing a file returns that file itself. An error is ignored here, because the upload will report it too. */
async function isRemoteFolder(place: Place, options: RemoteOptions): Promise<boolean> {
  const page = await fetchJson(options, 'GET', routeTo('entries', place), entryPage).catch(() => undefined);
  return (
    page !== undefined && page.entries.every(({ path }) => path.startsWith(`${posix.normalize(place.path)}/`))
  );
}

async function upload(from: string, place: Place, options: RemoteOptions): Promise<void> {
  if (from === '-')
    return void (await send(options, 'PUT', routeTo('files', place), { body: process.stdin })).resume();
  const stats = statSync(from, { throwIfNoEntry: false });
  if (!stats) throw new WarroomError('not_found', `${from} does not exist.`);
  if (stats.isDirectory()) {
    const body = create({ cwd: from, portable: true, strict: true, maxReadSize: 256 * 1024 }, ['.']);
    return void (await send(options, 'PUT', routeTo('archive', place), { body })).resume();
  }
  const path =
    namesFolder(place.path) || (await isRemoteFolder(place, options))
      ? posix.join(place.path, basename(from))
      : place.path;
  const route = `${routeTo('files', { ...place, path })}?executable=${(stats.mode & 0o100) !== 0}`;
  (
    await send(options, 'PUT', route, {
      body: createReadStream(from),
      size: stats.isFile() ? stats.size : undefined,
    })
  ).resume();
}

async function download(place: Place, to: string, options: RemoteOptions): Promise<void> {
  const file = namesFolder(place.path)
    ? undefined
    : await send(options, 'GET', routeTo('files', place)).catch((error: unknown) => {
        // The path may be a directory, which is downloaded as an archive instead.
        if (codeOf(error) !== 'invalid_arguments' || !messageOf(error).includes('is a folder')) throw error;
      });
  const body = file ?? (await send(options, 'GET', routeTo('archive', place)));
  try {
    if (to === '-') await pipeline(body, process.stdout, { end: false });
    else if (file)
      await saveFile(file, namesFolder(to) || isFolder(to) ? join(to, posix.basename(place.path)) : to);
    else await saveTree(body, to);
  } catch (error) {
    if (codeOf(error) !== 'ECONNRESET') throw error;
    throw new WarroomError('broken_off', 'The gateway aborted the download. Its audit log has the cause.');
  }
}

function isFolder(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
}

/** Writes to a temporary file first, so that an interrupted download leaves the existing file unchanged. */
async function saveFile(body: NodeJS.ReadableStream, path: string): Promise<void> {
  const old = statSync(path, { throwIfNoEntry: false });
  // A special file such as /dev/null must be written to, and not replaced.
  if (old && !old.isFile()) return pipeline(body, createWriteStream(path));
  const draft = `${path}.part-${process.pid}`;
  mkdirSync(dirname(path), { recursive: true });
  try {
    await pipeline(body, createWriteStream(draft, { mode: old?.mode }));
    renameSync(draft, path);
  } finally {
    rmSync(draft, { force: true });
  }
}

/** `tar` skips any entry that would lead outside the directory, such as a symlink that the room pointed there. */
async function saveTree(body: NodeJS.ReadableStream, folder: string): Promise<void> {
  mkdirSync(folder, { recursive: true });
  const onwarn = (_: string, message: string, data: object) => {
    const { entry } = aboutEntry.parse(data);
    console.error(`warroom: ${JSON.stringify(entry?.path ?? folder)} was not copied as it is: ${message}`);
    process.exitCode = 1;
  };
  await pipeline(body, extract({ cwd: folder, preserveOwner: false, onwarn }));
}
