import { createReadStream, createWriteStream, mkdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { basename, dirname, join, posix } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { create, extract } from 'tar';
import { z } from 'zod';
import { getErrorCode, getErrorMessage, WarroomError } from '../../errors.ts';
import { UsageError } from '../options.ts';
import {
  entryPageSchema,
  fetchGatewayJson,
  type RoomPath,
  parseRoomPath,
  type GatewayClientOptions,
  buildWorkspaceRoute,
  sendGatewayRequest,
} from './gateway-client.ts';

const tarWarningSchema = z.object({ entry: z.object({ path: z.string() }).optional() });

/**
 * Runs `warroom cp`. A directory's entries are copied into the destination. A file is copied to the destination, or
 * into it if that is a directory.
 */
export async function copy(from: string, to: string, options: GatewayClientOptions): Promise<void> {
  const [source, destination] = [parseRoomPath(from), parseRoomPath(to)];
  if (source && !destination) return download(source, to, options);
  if (destination && !source) return upload(from, destination, options);
  throw new UsageError(
    'Exactly one side must be ROOM:PATH. Write a local name that contains a colon as ./NAME.',
  );
}

const looksLikeDirectory = (path: string) => path === '' || path === '.' || path.endsWith('/');

/** Listing a file returns that file itself. An error is ignored here, because the upload will report it too. */
async function isRemoteDirectory(remotePath: RoomPath, options: GatewayClientOptions): Promise<boolean> {
  const page = await fetchGatewayJson(
    options,
    'GET',
    buildWorkspaceRoute('entries', remotePath),
    entryPageSchema,
  ).catch(() => undefined);
  return (
    page !== undefined &&
    page.entries.every(({ path }) => path.startsWith(`${posix.normalize(remotePath.path)}/`))
  );
}

async function upload(from: string, remotePath: RoomPath, options: GatewayClientOptions): Promise<void> {
  if (from === '-')
    return void (
      await sendGatewayRequest(options, 'PUT', buildWorkspaceRoute('files', remotePath), {
        body: process.stdin,
      })
    ).resume();
  const stats = statSync(from, { throwIfNoEntry: false });
  if (!stats) throw new WarroomError('not_found', `${from} does not exist.`);
  if (stats.isDirectory()) {
    const body = create({ cwd: from, portable: true, strict: true, maxReadSize: 256 * 1024 }, ['.']);
    return void (
      await sendGatewayRequest(options, 'PUT', buildWorkspaceRoute('archive', remotePath), { body })
    ).resume();
  }
  const path =
    looksLikeDirectory(remotePath.path) || (await isRemoteDirectory(remotePath, options))
      ? posix.join(remotePath.path, basename(from))
      : remotePath.path;
  const route = `${buildWorkspaceRoute('files', { ...remotePath, path })}?executable=${(stats.mode & 0o100) !== 0}`;
  (
    await sendGatewayRequest(options, 'PUT', route, {
      body: createReadStream(from),
      size: stats.isFile() ? stats.size : undefined,
    })
  ).resume();
}

async function download(remotePath: RoomPath, to: string, options: GatewayClientOptions): Promise<void> {
  const file = looksLikeDirectory(remotePath.path)
    ? undefined
    : await sendGatewayRequest(options, 'GET', buildWorkspaceRoute('files', remotePath)).catch(
        (error: unknown) => {
          // The path may be a directory, which is downloaded as an archive instead.
          if (getErrorCode(error) !== 'invalid_arguments' || !getErrorMessage(error).includes('is a folder'))
            throw error;
        },
      );
  const body = file ?? (await sendGatewayRequest(options, 'GET', buildWorkspaceRoute('archive', remotePath)));
  try {
    if (to === '-') await pipeline(body, process.stdout, { end: false });
    else if (file)
      await saveFile(
        file,
        looksLikeDirectory(to) || isDirectory(to) ? join(to, posix.basename(remotePath.path)) : to,
      );
    else await extractArchive(body, to);
  } catch (error) {
    if (getErrorCode(error) !== 'ECONNRESET') throw error;
    throw new WarroomError('broken_off', 'The gateway aborted the download. Its audit log has the cause.');
  }
}

function isDirectory(path: string): boolean {
  return statSync(path, { throwIfNoEntry: false })?.isDirectory() ?? false;
}

/** Writes to a temporary file first, so that an interrupted download leaves the existing file unchanged. */
async function saveFile(body: NodeJS.ReadableStream, path: string): Promise<void> {
  const existing = statSync(path, { throwIfNoEntry: false });
  // A special file such as /dev/null must be written to, and not replaced.
  if (existing && !existing.isFile()) return pipeline(body, createWriteStream(path));
  const temporaryPath = `${path}.part-${process.pid}`;
  mkdirSync(dirname(path), { recursive: true });
  try {
    await pipeline(body, createWriteStream(temporaryPath, { mode: existing?.mode }));
    renameSync(temporaryPath, path);
  } finally {
    rmSync(temporaryPath, { force: true });
  }
}

/** `tar` skips any entry that would lead outside the directory, such as a symlink that the room pointed there. */
async function extractArchive(body: NodeJS.ReadableStream, directory: string): Promise<void> {
  mkdirSync(directory, { recursive: true });
  const onwarn = (_: string, message: string, data: object) => {
    const { entry } = tarWarningSchema.parse(data);
    console.error(`warroom: ${JSON.stringify(entry?.path ?? directory)} was not copied as it is: ${message}`);
    process.exitCode = 1;
  };
  await pipeline(body, extract({ cwd: directory, preserveOwner: false, onwarn }));
}
