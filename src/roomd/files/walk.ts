import { chmodSync, closeSync, lstatSync, openSync, readdirSync, type Stats } from 'node:fs';
import { errorCode } from './file-errors.ts';

/** A directory with a longer path is accessed through its file descriptor, so that no tree is too deep to walk. */
const LONG_PATH_BYTES = 3000;

export interface WalkEntry {
  /** A path that opens the entry, valid until the walk advances. It is a buffer because names need not be UTF-8. */
  location: Buffer;
  /** The path relative to the root of the walk. */
  path: string;
  stats: Stats;
}

export interface WalkOptions {
  /** Decides whether to descend into a directory. Unless `directoriesLast` is set, that is the last entry yielded. */
  shouldEnter?: (directory: WalkEntry) => boolean;
  /** Whether to yield a directory after its entries instead of before them. */
  directoriesLast?: boolean;
  /** Permission bits to add to each directory while it is walked. Without them, an unreadable directory is an error. */
  temporaryPermissions?: number;
}

interface Level {
  directory: WalkEntry;
  prefix: string;
  names: string[];
  leave: () => void;
}

/** Yields the entries under a directory, sorted by name. It does not follow symlinks, and skips entries that vanish. */
export function* walkTree(root: string, options: WalkOptions = {}): Generator<WalkEntry> {
  const levels = [enterDirectory({ location: Buffer.from(root), path: '', stats: lstatSync(root) }, options)];
  try {
    for (let level = levels.at(-1); level; level = levels.at(-1)) {
      const name = level.names.pop();
      if (name === undefined) {
        levels.pop();
        level.leave();
        if (options.directoriesLast && levels.length > 0) yield level.directory;
        continue;
      }
      const location = Buffer.from(`${level.prefix}/${name}`, 'latin1');
      const stats = ignoreMissing(() => lstatSync(location));
      if (!stats) continue;
      const decodedName = Buffer.from(name, 'latin1').toString();
      const entry = {
        location,
        path: level.directory.path ? `${level.directory.path}/${decodedName}` : decodedName,
        stats,
      };
      if (!options.directoriesLast) yield entry;
      const shouldEnter = stats.isDirectory() && (options.shouldEnter?.(entry) ?? true);
      if (options.directoriesLast && !shouldEnter) yield entry;
      const childLevel = shouldEnter ? ignoreMissing(() => enterDirectory(entry, options)) : undefined;
      if (childLevel) levels.push(childLevel);
    }
  } finally {
    for (const level of levels.reverse()) level.leave();
  }
}

function enterDirectory(directory: WalkEntry, { temporaryPermissions = 0 }: WalkOptions): Level {
  const { location, stats } = directory;
  const lacksPermissions = (stats.mode & temporaryPermissions) !== temporaryPermissions;
  if (lacksPermissions) chmodSync(location, stats.mode | temporaryPermissions);
  const names = readdirSync(location, 'latin1').sort().reverse();
  const fd = location.length > LONG_PATH_BYTES ? openSync(location, 'r') : undefined;
  const leave = () => {
    if (fd !== undefined) closeSync(fd);
    if (lacksPermissions) ignoreMissing(() => chmodSync(location, stats.mode));
  };
  return {
    directory,
    names,
    leave,
    prefix: fd === undefined ? location.toString('latin1') : `/proc/self/fd/${fd}`,
  };
}

/** Returns the result of `work`, or `undefined` if it fails because its path no longer exists. */
export function ignoreMissing<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (errorCode(error) === 'ENOENT' || errorCode(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}

/** Returns whether roomd can list a directory without changing its permissions. */
export function isListable({ stats }: WalkEntry): boolean {
  return (stats.mode & 0o500) === 0o500;
}
