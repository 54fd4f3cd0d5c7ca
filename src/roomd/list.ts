import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { MAX_PAYLOAD } from '../wire/frames.ts';
import type { Listed, Replies } from '../wire/replies.ts';
import { MAX_PATH, type Requests } from '../wire/requests.ts';
import { relativeToWorkspace, resolveInside } from './paths.ts';
import { type Entry, isOpen, Pace, unlessGone, walk } from './walk.ts';

/** Collects rows for one reply, which must fit in a frame. */
export class Rows<Row> {
  readonly rows: Row[] = [];
  truncated = false;
  #bytes = 0;

  constructor(private readonly limit: number) {}

  /** False once there is no more room. */
  add(row: Row): boolean {
    this.#bytes += Buffer.byteLength(JSON.stringify(row)) + 1;
    this.truncated ||= this.rows.length >= this.limit || this.#bytes > MAX_PAYLOAD - 1024;
    if (!this.truncated) this.rows.push(row);
    return !this.truncated;
  }
}

/**
 * A file, or the entries below a folder, with paths from the workspace's root.
 * A `.git` folder is entered only where it is the one asked for.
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

/** Whether this is a folder that `browse` should enter and cannot. */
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
