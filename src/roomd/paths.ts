import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { dirname, join } from 'node:path';
import { RequestError, WORKSPACE } from '../wire/requests.ts';
import { errorCode } from './file-errors.ts';

const MAX_LINKS = 40;

export function isInside(path: string): boolean {
  return path === WORKSPACE || path.startsWith(`${WORKSPACE}/`);
}

export function relativeToWorkspace(path: string): string {
  return path.slice(WORKSPACE.length + 1);
}

/** Returns the stats of the entry at `path` without following a final symlink, or `undefined` if there is none. */
export function entryAt(path: string | Buffer): Stats | undefined {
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
export function resolveInside(path: string, { from = WORKSPACE, followLast = true } = {}): string {
  const refusal = (why: string) => new RequestError('path_not_allowed', `${JSON.stringify(path)} ${why}.`);
  const outside = () => refusal(`leads outside ${WORKSPACE}. Use a path inside it`);
  const parts = (text: string) => text.split('/').filter((part) => part !== '' && part !== '.');
  const pending = parts(path);
  let current = path.startsWith('/') ? '/' : from;
  let links = 0;

  for (let part = pending.shift(); part !== undefined; part = pending.shift()) {
    const next = part === '..' ? dirname(current) : join(current, part);
    // Even a detour outside is refused, because /proc/self resolves differently for roomd and for the command.
    if (next !== '/' && !isInside(next)) throw outside();
    if ((followLast || pending.length > 0) && entryAt(next)?.isSymbolicLink()) {
      if (++links > MAX_LINKS) throw refusal('leads through too many symlinks');
      const target = readlinkSync(next);
      if (target.includes('\uFFFD')) throw refusal('leads through a symlink whose target is not UTF-8');
      pending.unshift(...parts(target));
      if (target.startsWith('/')) current = '/';
    } else current = next;
  }
  if (!isInside(current)) throw outside();
  return current;
}
