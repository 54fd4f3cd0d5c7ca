import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { dirname, join } from 'node:path';
import { RequestError, WORKSPACE_DIR } from '../../wire/requests.ts';
import { errorCode } from './file-errors.ts';

const MAX_SYMLINKS = 40;

export function isInsideWorkspace(path: string): boolean {
  return path === WORKSPACE_DIR || path.startsWith(`${WORKSPACE_DIR}/`);
}

export function relativeToWorkspace(path: string): string {
  return path.slice(WORKSPACE_DIR.length + 1);
}

/** Returns the stats of the entry at `path` without following a final symlink, or `undefined` if there is none. */
export function lstatIfExists(path: string | Buffer): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (errorCode(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}

/**
 * Resolves a path one component at a time, as the kernel would. Throws a `RequestError` if it leaves the workspace.
 * Components that do not exist yet are taken literally, so a dangling symlink is checked by its target.
 */
export function resolveInWorkspace(path: string, { from = WORKSPACE_DIR, followLast = true } = {}): string {
  const refusal = (reason: string) =>
    new RequestError('path_not_allowed', `${JSON.stringify(path)} ${reason}.`);
  const outsideRefusal = () => refusal(`leads outside ${WORKSPACE_DIR}. Use a path inside it`);
  const splitPath = (text: string) => text.split('/').filter((part) => part !== '' && part !== '.');
  const pending = splitPath(path);
  let current = path.startsWith('/') ? '/' : from;
  let symlinkCount = 0;

  for (let part = pending.shift(); part !== undefined; part = pending.shift()) {
    const next = part === '..' ? dirname(current) : join(current, part);
    // Even a detour outside is refused, because /proc/self resolves differently for roomd and for the command.
    if (next !== '/' && !isInsideWorkspace(next)) throw outsideRefusal();
    if ((followLast || pending.length > 0) && lstatIfExists(next)?.isSymbolicLink()) {
      if (++symlinkCount > MAX_SYMLINKS) throw refusal('leads through too many symlinks');
      const target = readlinkSync(next);
      if (target.includes('\uFFFD')) throw refusal('leads through a symlink whose target is not UTF-8');
      pending.unshift(...splitPath(target));
      if (target.startsWith('/')) current = '/';
    } else current = next;
  }
  if (!isInsideWorkspace(current)) throw outsideRefusal();
  return current;
}
