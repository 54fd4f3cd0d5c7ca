/** Reads what the ignore rules need from a git repository. It does not run git, which an image may not have. */
import { lstatSync, readFileSync } from 'node:fs';
import { lstatIfExists, resolveInWorkspace } from './paths.ts';

export const MAX_RULE_FILE_BYTES = 256 * 1024;
const MAX_INDEX_BYTES = 8 * 1024 * 1024;

export interface GitRepository {
  /** The content of `info/exclude`. */
  excludes: Buffer | undefined;
  /** Returns whether git tracks the file at `path`, or any file under the directory at `path`. */
  isTracked(path: string): boolean;
}

/** Returns a file's content, or `undefined` if it is missing, unreadable, too large or not a regular file. */
export function readOptionalFile(location: string, maxBytes: number): Buffer | undefined {
  try {
    const stats = lstatSync(location, { throwIfNoEntry: false });
    return stats?.isFile() && stats.size <= maxBytes ? readFileSync(location) : undefined;
  } catch {
    return undefined;
  }
}

/** Returns the repository whose working tree starts at `directory`, or `undefined` if there is none. */
export function openRepository(directory: string): GitRepository | undefined {
  try {
    if (!lstatIfExists(`${directory}/.git`)) return undefined;
  } catch {
    return undefined;
  }
  const read = (path: string, maxBytes = MAX_RULE_FILE_BYTES) => {
    try {
      return readOptionalFile(resolveInWorkspace(path, { from: directory }), maxBytes);
    } catch {
      return undefined;
    }
  };
  // In a submodule or a linked worktree, .git is a file that names the real directory.
  const gitDirectory = /^gitdir: (.+)/.exec(read('.git')?.toString() ?? '')?.[1] ?? '.git';
  const commonDirectory = read(`${gitDirectory}/commondir`)?.toString().trim() ?? '.';
  let trackedPaths: string[] | undefined;
  return {
    excludes: read(
      `${commonDirectory.startsWith('/') ? '' : `${gitDirectory}/`}${commonDirectory}/info/exclude`,
    ),
    isTracked(path) {
      trackedPaths ??= listIndexPaths(read(`${gitDirectory}/index`, MAX_INDEX_BYTES));
      const bytes = Buffer.from(path).toString('latin1');
      return (
        findFirstFrom(trackedPaths, bytes) === bytes ||
        findFirstFrom(trackedPaths, `${bytes}/`).startsWith(`${bytes}/`)
      );
    },
  };
}

/** Returns the first item that does not sort before `value`, or an empty string if there is none. */
function findFirstFrom(sorted: string[], value: string): string {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((sorted[middle] ?? '') < value) low = middle + 1;
    else high = middle;
  }
  return sorted[low] ?? '';
}

/** Returns the sorted paths in a git index, with one character for each byte. Returns none if it is not valid. */
function listIndexPaths(index: Buffer | undefined): string[] {
  if (!index || index.length < 12 || index.toString('latin1', 0, 4) !== 'DIRC') return [];
  // The index does not say whether its hashes are SHA-1 or SHA-256.
  return parseIndexEntries(index, 20) ?? parseIndexEntries(index, 32) ?? [];
}

/** Parses the entries of versions 2 to 4 of the format that `man gitformat-index` describes. */
function parseIndexEntries(index: Buffer, hashBytes: number): string[] | undefined {
  const [STAT_BYTES, EXTENDED_FLAG, LENGTH_MASK] = [40, 0x4000, 0xfff];
  const isPrefixCompressed = index.readUInt32BE(4) === 4;
  const paths: string[] = [];
  let [start, totalLength] = [12, 0];
  while (paths.length < index.readUInt32BE(8)) {
    let position = start + STAT_BYTES + hashBytes;
    if (position + 2 > index.length) return undefined;
    const flags = index.readUInt16BE(position);
    position += flags & EXTENDED_FLAG ? 4 : 2;
    let prefix = '';
    if (isPrefixCompressed) {
      // A variable-length number says how many bytes to drop from the end of the previous path.
      let dropped = -1;
      for (let byte = 0x80; byte & 0x80; dropped = (dropped + 1) * 0x80 + (byte & 0x7f))
        byte = index[position++] ?? 0;
      const previous = paths.at(-1) ?? '';
      prefix = previous.slice(0, previous.length - dropped);
    }
    const end = index.indexOf(0, position);
    const path = prefix + index.toString('latin1', position, end);
    totalLength += path.length;
    if (end < 0 || path === '' || totalLength > MAX_INDEX_BYTES) return undefined;
    if (Math.min(path.length, LENGTH_MASK) !== (flags & LENGTH_MASK)) return undefined;
    paths.push(path);
    // Before version 4, an entry is padded to a multiple of eight bytes.
    start = isPrefixCompressed ? end + 1 : start + Math.ceil((end + 1 - start) / 8) * 8;
  }
  return paths;
}
