import { chmodSync, closeSync, lstatSync, openSync, readdirSync, type Stats } from 'node:fs';
import { errorCode } from './file-errors.ts';

/** A directory with a longer path is accessed through its file descriptor, so that no tree is too deep to walk. */
const LONG_PATH = 3000;

export interface Entry {
  /** A path that opens the entry, valid until the walk advances. It is a buffer because names need not be UTF-8. */
  location: Buffer;
  /** The path relative to the root of the walk. */
  path: string;
  stats: Stats;
}

export interface WalkOptions {
  /** Decides whether to descend into a directory. `depth` is 1 for the root's direct children. */
  enters?: (folder: Entry, depth: number) => boolean;
  /** Whether to yield a directory after its entries instead of before them. */
  foldersLast?: boolean;
  /** Permission bits to add to each directory while it is walked. Without them, an unreadable directory is an error. */
  unlock?: number;
}

interface Level {
  folder: Entry;
  prefix: string;
  names: string[];
  leave: () => void;
}

/** Yields the entries under a directory, sorted by name. It does not follow symlinks, and skips entries that vanish. */
export function* walk(root: string, options: WalkOptions = {}): Generator<Entry> {
  const levels = [enter({ location: Buffer.from(root), path: '', stats: lstatSync(root) }, options)];
  try {
    for (let level = levels.at(-1); level; level = levels.at(-1)) {
      const name = level.names.pop();
      if (name === undefined) {
        levels.pop();
        level.leave();
        if (options.foldersLast && levels.length > 0) yield level.folder;
        continue;
      }
      const location = Buffer.from(`${level.prefix}/${name}`, 'latin1');
      const stats = unlessGone(() => lstatSync(location));
      if (!stats) continue;
      const text = Buffer.from(name, 'latin1').toString();
      const entry = { location, path: level.folder.path ? `${level.folder.path}/${text}` : text, stats };
      const enters = stats.isDirectory() && (options.enters?.(entry, levels.length) ?? true);
      if (!enters || !options.foldersLast) yield entry;
      const below = enters ? unlessGone(() => enter(entry, options)) : undefined;
      if (below) levels.push(below);
    }
  } finally {
    for (const level of levels.reverse()) level.leave();
  }
}

function enter(folder: Entry, { unlock = 0 }: WalkOptions): Level {
  const { location, stats } = folder;
  const locked = (stats.mode & unlock) !== unlock;
  if (locked) chmodSync(location, stats.mode | unlock);
  const names = readdirSync(location, 'latin1').sort().reverse();
  const fd = location.length > LONG_PATH ? openSync(location, 'r') : undefined;
  const leave = () => {
    if (fd !== undefined) closeSync(fd);
    if (locked) unlessGone(() => chmodSync(location, stats.mode));
  };
  return {
    folder,
    names,
    leave,
    prefix: fd === undefined ? location.toString('latin1') : `/proc/self/fd/${fd}`,
  };
}

/** Returns the result of `work`, or `undefined` if it fails because its path no longer exists. */
export function unlessGone<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (errorCode(error) === 'ENOENT' || errorCode(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}

/** Returns whether roomd can list a directory without changing its permissions. */
export function isOpen({ stats }: Entry): boolean {
  return (stats.mode & 0o500) === 0o500;
}
