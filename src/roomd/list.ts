import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { MAX_PAYLOAD } from '../wire/frames.ts';
import type { Listed, Replies } from '../wire/replies.ts';
import { MAX_PATH, type Requests } from '../wire/requests.ts';
import { relativeToWorkspace, resolveInside } from './paths.ts';
import { type Entry, isOpen, unlessGone, walk } from './walk.ts';
import { Pace } from './yielder.ts';

/** Collects the rows of a reply, up to `limit` rows and up to the size that fits in one frame. */
export class Rows<Row> {
  readonly rows: Row[] = [];
  truncated = false;
  #bytes = 0;

  constructor(private readonly limit: number) {}

  /** Adds a row and returns `true`, or returns `false` if a limit has been reached. */
  add(row: Row): boolean {
    this.#bytes += Buffer.byteLength(JSON.stringify(row)) + 1;
    this.truncated ||= this.rows.length >= this.limit || this.#bytes > MAX_PAYLOAD - 1024;
    if (!this.truncated) this.rows.push(row);
    return !this.truncated;
  }
}

/**
 * Yields the file at `path`, or the entries under the directory at `path`, with paths relative to the workspace root.
 * It descends into a `.git` directory only if `path` itself names that directory.
 */
export function* browse(path: string, maxDepth = Infinity): Generator<Entry, void, undefined> {
  const root = resolveInside(path);
  const base = relativeToWorkspace(root);
  const stats = lstatSync(root);
  if (!stats.isDirectory()) return yield { location: Buffer.from(root), path: base, stats };
  const placed = (entry: Entry) => (base ? { ...entry, path: `${base}/${entry.path}` } : entry);
  const enters = (folder: Entry, depth: number) =>
    depth < maxDepth && !isGit(folder) && !isOutOfReach(placed(folder));
  for (const entry of walk(root, { enters })) yield placed(entry);
}

const isGit = ({ path }: Entry) => /(^|\/)\.git$/.test(path);

/** Returns whether `entry` is a directory that `browseWorkspace` skips because it is unreadable or nested too deep. */
export function isOutOfReach(entry: Entry): boolean {
  return entry.stats.isDirectory() && !isGit(entry) && (!isOpen(entry) || entry.path.length > MAX_PATH);
}

function typeOf(stats: Stats): Listed['type'] {
  if (stats.isFile()) return 'file';
  if (stats.isDirectory()) return 'directory';
  return stats.isSymbolicLink() ? 'symlink' : 'other';
}

export async function list({
  path,
  depth,
  skip,
  limit,
  filesOnly,
}: Requests['list']): Promise<Replies['list']> {
  const found = new Rows<Listed>(limit);
  const pace = new Pace();
  let seen = 0;
  for (const { location, path: name, stats } of browse(path, depth)) {
    if (pace.due) await pace.pause();
    if ((filesOnly && !stats.isFile()) || seen++ < skip) continue;
    const target = stats.isSymbolicLink() ? unlessGone(() => readlinkSync(location)) : undefined;
    const size = stats.isFile() ? stats.size : 0;
    if (!found.add({ path: name, type: typeOf(stats), size, modifiedMs: stats.mtimeMs, target })) break;
  }
  return { entries: found.rows, truncated: found.truncated };
}
