import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { MAX_PAYLOAD_BYTES } from '../../wire/frames.ts';
import type { DirectoryEntry, RoomdReplies } from '../../wire/replies.ts';
import { MAX_PATH_LENGTH, type RoomdRequests } from '../../wire/requests.ts';
import { relativeToWorkspace, resolveInWorkspace } from './paths.ts';
import { type WalkEntry, isListable, ignoreMissing, walkTree } from './walk.ts';
import { Yielder } from './yielder.ts';

/** Collects the rows of a reply, up to `limit` rows and up to the size that fits in one frame. */
export class RowCollector<Row> {
  readonly rows: Row[] = [];
  truncated = false;
  #bytes = 0;

  constructor(private readonly limit: number) {}

  /** Adds a row and returns `true`, or returns `false` if a limit has been reached. */
  add(row: Row): boolean {
    this.#bytes += Buffer.byteLength(JSON.stringify(row)) + 1;
    this.truncated ||= this.rows.length >= this.limit || this.#bytes > MAX_PAYLOAD_BYTES - 1024;
    if (!this.truncated) this.rows.push(row);
    return !this.truncated;
  }
}

/**
 * Yields the file at `path`, or the entries under the directory at `path`, with paths relative to the workspace root.
 * It descends into a `.git` directory only if `path` itself names that directory.
 */
export function* browseWorkspace(path: string, maxDepth = Infinity): Generator<WalkEntry, void, undefined> {
  const root = resolveInWorkspace(path);
  const base = relativeToWorkspace(root);
  const stats = lstatSync(root);
  if (!stats.isDirectory()) return yield { location: Buffer.from(root), path: base, stats };
  const withWorkspacePath = (entry: WalkEntry) =>
    base ? { ...entry, path: `${base}/${entry.path}` } : entry;
  const shouldEnter = (directory: WalkEntry, depth: number) =>
    depth < maxDepth && !isGitDirectory(directory) && !isInaccessibleDirectory(withWorkspacePath(directory));
  for (const entry of walkTree(root, { shouldEnter })) yield withWorkspacePath(entry);
}

const isGitDirectory = ({ path }: WalkEntry) => /(^|\/)\.git$/.test(path);

/** Returns whether `entry` is a directory that `browseWorkspace` skips because it is unreadable or nested too deep. */
export function isInaccessibleDirectory(entry: WalkEntry): boolean {
  return (
    entry.stats.isDirectory() &&
    !isGitDirectory(entry) &&
    (!isListable(entry) || entry.path.length > MAX_PATH_LENGTH)
  );
}

function classifyEntry(stats: Stats): DirectoryEntry['type'] {
  if (stats.isFile()) return 'file';
  if (stats.isDirectory()) return 'directory';
  return stats.isSymbolicLink() ? 'symlink' : 'other';
}

export async function listEntries({
  path,
  depth,
  skip,
  limit,
  filesOnly,
}: RoomdRequests['list']): Promise<RoomdReplies['list']> {
  const entries = new RowCollector<DirectoryEntry>(limit);
  const yielder = new Yielder();
  let seenCount = 0;
  for (const { location, path: name, stats } of browseWorkspace(path, depth)) {
    if (yielder.isDue) await yielder.pause();
    if ((filesOnly && !stats.isFile()) || seenCount++ < skip) continue;
    const target = stats.isSymbolicLink() ? ignoreMissing(() => readlinkSync(location)) : undefined;
    const size = stats.isFile() ? stats.size : 0;
    if (!entries.add({ path: name, type: classifyEntry(stats), size, modifiedMs: stats.mtimeMs, target }))
      break;
  }
  return { entries: entries.rows, truncated: entries.truncated };
}
