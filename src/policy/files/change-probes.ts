/** A probe remembers the state of a file or the result of a search, and cheaply detects whether it has changed. */
import { type Dirent, readdirSync, type Stats, statSync } from 'node:fs';
import { join } from 'node:path';

/**
 * A search is repeated once, this long after a change, because coarse timestamps can give a directory the same
 * modification time for two changes.
 */
const RECHECK_AFTER_CHANGE_MS = 2000;
/** A search is also repeated at this interval, because some shared file systems do not update directory timestamps. */
const RECHECK_INTERVAL_MS = 60_000;

export interface ChangeProbe {
  /** The number of `stat` calls that `hasChanged` usually makes. */
  readonly statCount: number;
  hasChanged(): boolean;
}

export type ReadDirectory = (directory: string) => Dirent[];

/** The metadata that changes when a file does, or a string that says why there is none. */
type Stamp = Pick<Stats, 'dev' | 'ino' | 'size' | 'mtimeMs' | 'ctimeMs'> | string;

/**
 * Reads a path's stamp. Symlinks are followed, so pointing one at another file counts as a change. A pipe gets a
 * constant stamp, because reading it changes its timestamps.
 */
function readStamp(path: string, includeDirectories: boolean): Stamp {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats) return 'missing';
    if (!stats.isFile() && !(includeDirectories && stats.isDirectory())) return 'not a file';
    const { dev, ino, size, mtimeMs, ctimeMs } = stats;
    return { dev, ino, size, mtimeMs, ctimeMs };
  } catch (error) {
    return String(error);
  }
}

function isSameStamp(a: Stamp, b: Stamp): boolean {
  if (typeof a === 'string' || typeof b === 'string') return a === b;
  return (
    a.ctimeMs === b.ctimeMs &&
    a.mtimeMs === b.mtimeMs &&
    a.size === b.size &&
    a.ino === b.ino &&
    a.dev === b.dev
  );
}

/** Detects changes to one file. */
export class FileProbe implements ChangeProbe {
  readonly statCount = 1;
  readonly #stamp: Stamp;

  constructor(private readonly path: string) {
    this.#stamp = readStamp(path, false);
  }

  hasChanged(): boolean {
    return !isSameStamp(this.#stamp, readStamp(this.path, false));
  }
}

/**
 * Detects changes to the result of a directory listing or a glob. It repeats the search only when a directory that it
 * read, or a symlink in one, has a new stamp, or when a periodic recheck is due.
 */
export class SearchProbe implements ChangeProbe {
  readonly result: string;
  #stamps: [string, Stamp][];
  #nextSearchAt = performance.now() + RECHECK_AFTER_CHANGE_MS;

  /** `search` must read directories only through the function that it receives, so that the probe can track them. */
  constructor(private readonly search: (readDirectory: ReadDirectory) => string) {
    ({ result: this.result, stamps: this.#stamps } = this.#runSearch());
  }

  get statCount(): number {
    return this.#stamps.length;
  }

  /** If the search is repeated and its result is the same, this also stores the new stamps and schedules a recheck. */
  hasChanged(): boolean {
    const hasNewStamp = this.#stamps.some(([path, stamp]) => !isSameStamp(stamp, readStamp(path, true)));
    if (!hasNewStamp && performance.now() < this.#nextSearchAt) return false;
    const { result, stamps } = this.#runSearch();
    if (result !== this.result) return true;
    this.#stamps = stamps;
    this.#nextSearchAt = performance.now() + (hasNewStamp ? RECHECK_AFTER_CHANGE_MS : RECHECK_INTERVAL_MS);
    return false;
  }

  #runSearch(): { result: string; stamps: [string, Stamp][] } {
    const stamps: [string, Stamp][] = [];
    const recordStamp = (path: string) => stamps.push([path, readStamp(path, true)]);
    const result = this.search((directory) => {
      recordStamp(directory);
      const entries = readdirSync(directory, { withFileTypes: true });
      for (const entry of entries) if (entry.isSymbolicLink()) recordStamp(join(directory, entry.name));
      return entries;
    });
    return { result, stamps };
  }
}
