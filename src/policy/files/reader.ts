import { closeSync, fstatSync, openSync, readdirSync, readSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { globSync } from 'tinyglobby';
import { codeOf, messageOf } from '../../errors.ts';
import { formatSize, MIB } from '../quantities.ts';

export const MAX_FILE_BYTES = 4 * MIB;
const MAX_TOTAL_BYTES = 64 * MIB;
const MAX_FILES = 10_000;

function stampOf(path: string): string {
  try {
    const stats = statSync(path);
    return stats.isFile()
      ? [stats.dev, stats.ino, stats.size, stats.mtimeMs, stats.ctimeMs].join()
      : `not a file`;
  } catch (error) {
    return String(codeOf(error));
  }
}

/** A pipe has no size to ask for. */
function readBounded(path: string): Buffer {
  const fd = openSync(path, 'r');
  try {
    const stats = fstatSync(fd);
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

/** Reads what a policy is made of, and can tell later whether any of that has changed. */
export class PolicyReader {
  /** Absolute paths, as they were named: the files that were read, and the folders that were searched. */
  readonly files = new Set<string>();
  readonly searched = new Set<string>();
  readonly #probes: { look: () => string; saw: string }[] = [];
  #bytes = 0;
  /** The working directory may be a workspace, and so no `.env` is read from it. */
  keepsToItsFolder = false;

  /** `guard` throws for a file or a URL that may not be read. */
  constructor(readonly guard: (place: string) => void = () => {}) {}

  /** Differs from `stateAsRead` once anything has changed. Links are followed, so a swapped one counts. */
  state(): string {
    return this.#probes.map(({ look }) => look()).join('\n');
  }

  get stateAsRead(): string {
    return this.#probes.map(({ saw }) => saw).join('\n');
  }

  read(path: string): Buffer {
    this.guard(path);
    this.#probe(() => stampOf(path));
    if (this.files.size >= MAX_FILES) throw new Error(`a policy has ${MAX_FILES} files at most`);
    const bytes = readBounded(path);
    this.files.add(resolve(path));
    if ((this.#bytes += bytes.length) > MAX_TOTAL_BYTES)
      throw new Error(`a policy’s files have ${formatSize(MAX_TOTAL_BYTES)} at most in all`);
    return bytes;
  }

  /** The names in a folder, with a slash after those of folders. Hidden ones are left out, such as a ConfigMap's `..data`. */
  list(folder: string): string[] {
    this.searched.add(resolve(folder));
    return this.#names(() =>
      readdirSync(folder)
        .filter((name) => !name.startsWith('.'))
        .map((name) =>
          statSync(join(folder, name), { throwIfNoEntry: false })?.isDirectory() ? `${name}/` : name,
        ),
    );
  }

  glob(pattern: string, folder: string, base: string): string[] {
    this.guard(base);
    this.searched.add(resolve(base));
    const options = {
      cwd: folder,
      ignore: ['**/node_modules/**'],
      deep: 8,
      expandDirectories: false,
    };
    return this.#names(() => globSync(pattern, options));
  }

  #names(find: () => string[]): string[] {
    const look = () => {
      try {
        return find().sort().join('\0');
      } catch (error) {
        return codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR' ? '' : `\0${whyUnreadable(error)}`;
      }
    };
    const saw = this.#probe(look);
    // A folder that cannot be read may hold a layer that takes rights away.
    if (saw.startsWith('\0')) throw new Error(saw.slice(1));
    return saw.split('\0').filter(Boolean);
  }

  #probe(look: () => string): string {
    const saw = look();
    this.#probes.push({ look, saw });
    return saw;
  }
}
