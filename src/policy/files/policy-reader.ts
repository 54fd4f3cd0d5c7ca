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
import { getErrorCode, getErrorMessage } from '../../errors.ts';
import { formatSize, MIB } from '../../util/quantities.ts';
import { FileProbe, type ChangeProbe, type ReadDirectory, SearchProbe } from './change-probes.ts';

export const MAX_POLICY_FILE_BYTES = 4 * MIB;
const MAX_TOTAL_BYTES = 64 * MIB;
const MAX_FILES = 10_000;

/** Reads a file of up to `MAX_FILE_BYTES`. The limit is enforced while reading, because a pipe has no known size. */
function readBounded(path: string, waitsForPipes: boolean): Buffer {
  const fd = openSync(path, constants.O_RDONLY | (waitsForPipes ? 0 : constants.O_NONBLOCK));
  try {
    const stats = fstatSync(fd);
    if (stats.isFIFO() && !waitsForPipes) throw new Error('it is a pipe');
    const buffer = Buffer.allocUnsafe(
      Math.min(stats.isFile() ? stats.size : Infinity, MAX_POLICY_FILE_BYTES) + 1,
    );
    let length = 0;
    for (let bytesRead = 1; bytesRead > 0 && length < buffer.length; length += bytesRead)
      bytesRead = readSync(fd, buffer, length, buffer.length - length, null);
    if (length > MAX_POLICY_FILE_BYTES)
      throw new Error(`it is larger than ${formatSize(MAX_POLICY_FILE_BYTES)}`);
    return buffer.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}

export function describeReadError(error: unknown): string {
  const messagesByCode: Record<string, string> = {
    ENOENT: 'there is no such file',
    EISDIR: 'it is a directory',
    EACCES: 'this user may not read it',
  };
  return messagesByCode[String(getErrorCode(error))] ?? getErrorMessage(error);
}

/** Returns false for a broken symlink instead of throwing, so that the other entries can still be listed. */
function isDirectory(parent: string, entry: Dirent): boolean {
  try {
    return (entry.isSymbolicLink() ? statSync(join(parent, entry.name)) : entry).isDirectory();
  } catch {
    return false;
  }
}

/**
 * Lists a directory. A missing directory counts as empty. An unreadable one throws, because it may contain a layer
 * that removes permissions.
 */
function listNames(directory: string, readDirectory: ReadDirectory): string[] {
  try {
    return readDirectory(directory)
      .filter(({ name }) => !name.startsWith('.'))
      .map((entry) => (isDirectory(directory, entry) ? `${entry.name}/` : entry.name));
  } catch (error) {
    if (getErrorCode(error) === 'ENOTDIR') return [];
    if (getErrorCode(error) !== 'ENOENT') throw error;
    if (lstatSync(directory, { throwIfNoEntry: false })?.isSymbolicLink())
      throw new Error('it is a broken symlink', { cause: error });
    return [];
  }
}

/** Reads the files and directories of one layer within size limits, and can later detect whether any has changed. */
export class PolicyReader {
  /** The absolute paths of the files that were read. Symlinks are not resolved, here or in `searchedDirectories`. */
  readonly files = new Set<string>();
  readonly searchedDirectories = new Set<string>();
  readonly #probes = new Map<string, ChangeProbe>();
  #totalBytes = 0;
  /** If true, no `.env` file is read from the working directory, which may be a workspace. */
  skipsWorkingDirectoryDotEnv = false;

  /**
   * `assertAllowed` throws for a path or a URL that must not be read. If `waitsForPipes` is false, reading a pipe
   * throws, because waiting for one blocks the whole process.
   */
  constructor(
    readonly assertAllowed: (pathOrUrl: string) => void = () => {},
    private readonly waitsForPipes = true,
  ) {}

  hasChanged(): boolean {
    for (const probe of this.#probes.values()) if (probe.hasChanged()) return true;
    return false;
  }

  /** The number of `stat` calls that `hasChanged` usually makes. */
  get statCount(): number {
    let sum = 0;
    for (const { statCount } of this.#probes.values()) sum += statCount;
    return sum;
  }

  /** Returns a file's contents. Throws if it is not allowed, cannot be read, or exceeds a size or count limit. */
  read(path: string): Buffer {
    this.assertAllowed(path);
    if (!this.#probes.has(path)) this.#probes.set(path, new FileProbe(path));
    if (this.files.size >= MAX_FILES) throw new Error(`a layer can have ${MAX_FILES} files at most`);
    const bytes = readBounded(path, this.waitsForPipes);
    this.files.add(resolve(path));
    this.#totalBytes += bytes.length;
    if (this.#totalBytes > MAX_TOTAL_BYTES)
      throw new Error(`a layer’s files can total ${formatSize(MAX_TOTAL_BYTES)} at most`);
    return bytes;
  }

  /**
   * Returns the sorted names in a directory, with a trailing slash on subdirectories. Hidden entries, such as a
   * ConfigMap's `..data`, are omitted. Throws if the directory exists but cannot be read.
   */
  list(directory: string): string[] {
    this.searchedDirectories.add(resolve(directory));
    return this.#search([directory], (readDirectory) => listNames(directory, readDirectory));
  }

  /**
   * Returns the sorted paths that match `pattern`, relative to `directory`. `base` is the directory that the pattern's
   * fixed prefix names. `shouldSkip` excludes files and whole directories; a directory's path ends in a slash.
   */
  glob(pattern: string, directory: string, base: string, shouldSkip?: (path: string) => boolean): string[] {
    this.assertAllowed(base);
    this.searchedDirectories.add(resolve(base));
    return this.#search([directory, pattern, shouldSkip ? 'some' : 'all'], (readDirectory) => {
      // The crawler reaches a skipped directory only through a symlink. It then reports the files under the symlink's
      // path, so do not filter that directory's entries by their real paths.
      const read = (parent: string) =>
        !shouldSkip || shouldSkip(join(parent, '/'))
          ? readDirectory(parent)
          : readDirectory(parent).filter(
              (entry) => !entry.isDirectory() || !shouldSkip(join(parent, entry.name, '/')),
            );
      const options = {
        cwd: directory,
        ignore: ['**/node_modules/**'],
        deep: 8,
        expandDirectories: false,
        // The cast is safe: the crawler always passes `withFileTypes: true`.
        fs: { readdirSync: read as unknown as typeof readdirSync },
      };
      return globSync(pattern, options).filter((file) => !shouldSkip?.(resolve(directory, file)));
    });
  }

  /** Runs a search. Repeating a query returns its first result, so that a layer is read from one consistent listing. */
  #search(query: string[], find: (readDirectory: ReadDirectory) => string[]): string[] {
    // A probe compares strings, so join the paths with NUL characters, and mark an error with a leading NUL.
    const search = (readDirectory: ReadDirectory) => {
      try {
        return find(readDirectory).sort().join('\0');
      } catch (error) {
        return `\0${describeReadError(error)}`;
      }
    };
    const key = `\0${query.join('\0')}`;
    const existingProbe = this.#probes.get(key);
    const probe = existingProbe instanceof SearchProbe ? existingProbe : new SearchProbe(search);
    this.#probes.set(key, probe);
    if (probe.result.startsWith('\0')) throw new Error(probe.result.slice(1));
    return probe.result.split('\0').filter(Boolean);
  }
}
