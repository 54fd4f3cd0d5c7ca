import {
  closeSync,
  constants,
  type Dirent,
  fstatSync,
  lstatSync,
  openSync,
  type readdirSync,
  readSync,
  statSync,
} from 'node:fs';
import { join, resolve } from 'node:path';
import { globSync } from 'tinyglobby';
import { codeOf, messageOf } from '../../errors.ts';
import { formatSize, MIB } from '../quantities.ts';
import { FileProbe, type Probe, type ReadFolder, SearchProbe } from './probes.ts';

export const MAX_FILE_BYTES = 4 * MIB;
const MAX_TOTAL_BYTES = 64 * MIB;
const MAX_FILES = 10_000;

/** A pipe has no size to ask for. */
function readBounded(path: string, waitsForPipes: boolean): Buffer {
  const fd = openSync(path, constants.O_RDONLY | (waitsForPipes ? 0 : constants.O_NONBLOCK));
  try {
    const stats = fstatSync(fd);
    if (stats.isFIFO() && !waitsForPipes) throw new Error('it is a pipe');
    const buffer = Buffer.allocUnsafe(Math.min(stats.isFile() ? stats.size : Infinity, MAX_FILE_BYTES) + 1);
    let length = 0;
    for (let got = 1; got > 0 && length < buffer.length; length += got)
      got = readSync(fd, buffer, length, buffer.length - length, null);
    if (length > MAX_FILE_BYTES) throw new Error(`it is larger than ${formatSize(MAX_FILE_BYTES)}`);
    return buffer.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}

export function whyUnreadable(error: unknown): string {
  const known: Record<string, string> = {
    ENOENT: 'there is no such file',
    EISDIR: 'it is a folder',
    EACCES: 'this user may not read it',
  };
  return known[String(codeOf(error))] ?? messageOf(error);
}

/** A link that cannot be followed counts as a file, so it does not spoil the listing of its neighbours. */
function isFolder(parent: string, entry: Dirent): boolean {
  try {
    return (entry.isSymbolicLink() ? statSync(join(parent, entry.name)) : entry).isDirectory();
  } catch {
    return false;
  }
}

/** A folder that is not there is empty. One that cannot be read throws, since it may hold a layer that takes rights away. */
function listNames(folder: string, readFolder: ReadFolder): string[] {
  try {
    return readFolder(folder)
      .filter(({ name }) => !name.startsWith('.'))
      .map((entry) => (isFolder(folder, entry) ? `${entry.name}/` : entry.name));
  } catch (error) {
    if (codeOf(error) === 'ENOTDIR') return [];
    if (codeOf(error) !== 'ENOENT') throw error;
    if (lstatSync(folder, { throwIfNoEntry: false })?.isSymbolicLink())
      throw new Error('it is a link that leads nowhere', { cause: error });
    return [];
  }
}

/** Reads what one layer is made of, and can tell later whether any of that has changed. */
export class PolicyReader {
  /** Absolute paths, as they were named: the files that were read, and the folders that were searched. */
  readonly files = new Set<string>();
  readonly searched = new Set<string>();
  readonly #probes = new Map<string, Probe>();
  #bytes = 0;
  /** The working directory may be a workspace, and so no `.env` is read from it. */
  keepsToItsFolder = false;

  /** `guard` throws for a file or a URL that may not be read. Waiting for a pipe stops the whole process. */
  constructor(
    readonly guard: (place: string) => void = () => {},
    private readonly waitsForPipes = true,
  ) {}

  hasChanged(): boolean {
    for (const probe of this.#probes.values()) if (probe.hasChanged()) return true;
    return false;
  }

  /** How many paths `hasChanged` usually asks the system about. */
  get cost(): number {
    let sum = 0;
    for (const { cost } of this.#probes.values()) sum += cost;
    return sum;
  }

  read(path: string): Buffer {
    this.guard(path);
    if (!this.#probes.has(path)) this.#probes.set(path, new FileProbe(path));
    if (this.files.size >= MAX_FILES) throw new Error(`a layer has ${MAX_FILES} files at most`);
    const bytes = readBounded(path, this.waitsForPipes);
    this.files.add(resolve(path));
    if ((this.#bytes += bytes.length) > MAX_TOTAL_BYTES)
      throw new Error(`a layer’s files have ${formatSize(MAX_TOTAL_BYTES)} at most in all`);
    return bytes;
  }

  /** The names in a folder, with a slash after those of folders. Hidden ones are left out, such as a ConfigMap's `..data`. */
  list(folder: string): string[] {
    this.searched.add(resolve(folder));
    return this.#search([folder], (readFolder) => listNames(folder, readFolder));
  }

  /** `skips` picks the files to leave out, and the folders not to enter, whose paths end in a slash. */
  glob(pattern: string, folder: string, base: string, skips?: (path: string) => boolean): string[] {
    this.guard(base);
    this.searched.add(resolve(base));
    return this.#search([folder, pattern, skips ? 'some' : 'all'], (readFolder) => {
      // The crawler is in a skipped folder only where a link has led it there, and knows those files by other paths.
      const read = (parent: string) =>
        !skips || skips(join(parent, '/'))
          ? readFolder(parent)
          : readFolder(parent).filter(
              (entry) => !entry.isDirectory() || !skips(join(parent, entry.name, '/')),
            );
      const options = {
        cwd: folder,
        ignore: ['**/node_modules/**'],
        deep: 8,
        expandDirectories: false,
        // The cast is safe: the crawler always asks for entries with their types.
        fs: { readdirSync: read as unknown as typeof readdirSync },
      };
      return globSync(pattern, options).filter((file) => !skips?.(resolve(folder, file)));
    });
  }

  /** A search that is asked for again gets its first answer, so that a layer is read from one listing. */
  #search(query: string[], find: (readFolder: ReadFolder) => string[]): string[] {
    const search = (readFolder: ReadFolder) => {
      try {
        return find(readFolder).sort().join('\0');
      } catch (error) {
        return `\0${whyUnreadable(error)}`;
      }
    };
    const key = `\0${query.join('\0')}`;
    const known = this.#probes.get(key);
    const probe = known instanceof SearchProbe ? known : new SearchProbe(search);
    this.#probes.set(key, probe);
    if (probe.found.startsWith('\0')) throw new Error(probe.found.slice(1));
    return probe.found.split('\0').filter(Boolean);
  }
}
