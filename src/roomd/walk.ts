import { chmodSync, closeSync, lstatSync, openSync, readdirSync, type Stats } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { errorCode } from './file-errors.ts';

/** Past this length a folder is reached through its descriptor, so that no tree is too deep for a path. */
const LONG_PATH = 3000;
const TURN_MS = 8;

export interface Entry {
  /** Opens the entry until the walk moves on. Bytes, since a name need not be UTF-8. */
  location: Buffer;
  /** The path below the root of the walk. */
  path: string;
  stats: Stats;
}

export interface WalkOptions {
  /** Whether to go into a folder. `depth` is 1 for the root's own entries. */
  enters?: (folder: Entry, depth: number) => boolean;
  /** Gives a folder after its entries, not before. */
  foldersLast?: boolean;
  /** The owner's permissions that a folder is lent while it is walked. Without this, a closed folder is an error. */
  unlock?: number;
}

interface Level {
  folder: Entry;
  prefix: string;
  names: string[];
  leave: () => void;
}

/** The entries below a folder, by name. Symlinks are not followed, and what vanishes meanwhile is left out. */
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

export function unlessGone<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (errorCode(error) === 'ENOENT' || errorCode(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}

/** Whether roomd may list a folder without changing its permissions. */
export function isOpen({ stats }: Entry): boolean {
  return (stats.mode & 0o500) === 0o500;
}

/**
 * File work is synchronous, since roomd's two pool threads are for starting and reaping commands.
 * Long work awaits `pause()` when it is `due`, so that roomd goes on answering.
 */
export class Pace {
  #since = performance.now();

  get due(): boolean {
    return performance.now() - this.#since > TURN_MS;
  }

  async pause(): Promise<void> {
    await nextTurn();
    this.#since = performance.now();
  }
}
