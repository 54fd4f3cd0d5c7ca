/** Probes remember what a file or a search looked like, and tell cheaply whether it has changed. */
import { type Dirent, readdirSync, type Stats, statSync } from 'node:fs';
import { join } from 'node:path';

/** A coarse clock can give a folder the same time for two changes, so a search is repeated once after a change. */
const CONFIRM_MS = 2000;
/** Some shared file systems do not keep a folder's time, so a search is also repeated this often. */
const REFRESH_MS = 60_000;

export interface Probe {
  /** How many paths `hasChanged` usually asks the system about. */
  readonly cost: number;
  hasChanged(): boolean;
}

export type ReadFolder = (folder: string) => Dirent[];

type Stamp = Pick<Stats, 'dev' | 'ino' | 'size' | 'mtimeMs' | 'ctimeMs'> | string;

/** Links are followed, so a swapped one counts. A pipe's times change as it is read, and are left out. */
function readStamp(path: string, withFolders: boolean): Stamp {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats) return 'missing';
    if (!stats.isFile() && !(withFolders && stats.isDirectory())) return 'not a file';
    const { dev, ino, size, mtimeMs, ctimeMs } = stats;
    return { dev, ino, size, mtimeMs, ctimeMs };
  } catch (error) {
    return String(error);
  }
}

function isSame(a: Stamp, b: Stamp): boolean {
  if (typeof a === 'string' || typeof b === 'string') return a === b;
  return (
    a.ctimeMs === b.ctimeMs &&
    a.mtimeMs === b.mtimeMs &&
    a.size === b.size &&
    a.ino === b.ino &&
    a.dev === b.dev
  );
}

export class FileProbe implements Probe {
  readonly cost = 1;
  readonly #stamp: Stamp;

  constructor(private readonly path: string) {
    this.#stamp = readStamp(path, false);
  }

  hasChanged(): boolean {
    return !isSame(this.#stamp, readStamp(this.path, false));
  }
}

/** A listing or a glob. It searches again only when a folder that it has read, or a link in one, has a new stamp. */
export class SearchProbe implements Probe {
  readonly found: string;
  #stamps: [string, Stamp][];
  #searchAt = performance.now() + CONFIRM_MS;

  /** `search` reads every folder with the function that it is given. */
  constructor(private readonly search: (readFolder: ReadFolder) => string) {
    ({ found: this.found, stamps: this.#stamps } = this.#run());
  }

  get cost(): number {
    return this.#stamps.length;
  }

  hasChanged(): boolean {
    const isTouched = this.#stamps.some(([path, stamp]) => !isSame(stamp, readStamp(path, true)));
    if (!isTouched && performance.now() < this.#searchAt) return false;
    const { found, stamps } = this.#run();
    if (found !== this.found) return true;
    this.#stamps = stamps;
    this.#searchAt = performance.now() + (isTouched ? CONFIRM_MS : REFRESH_MS);
    return false;
  }

  #run(): { found: string; stamps: [string, Stamp][] } {
    const stamps: [string, Stamp][] = [];
    const note = (path: string) => stamps.push([path, readStamp(path, true)]);
    const found = this.search((folder) => {
      note(folder);
      const entries = readdirSync(folder, { withFileTypes: true });
      for (const entry of entries) if (entry.isSymbolicLink()) note(join(folder, entry.name));
      return entries;
    });
    return { found, stamps };
  }
}
