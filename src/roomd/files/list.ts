import { readlinkSync, type Stats } from 'node:fs';
import { MAX_PAYLOAD_BYTES } from '../../wire/frames.ts';
import type { DirectoryEntry, RoomdReplies } from '../../wire/replies.ts';
import type { RoomdRequests } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import { WorkspaceBrowser } from './browse.ts';
import { ignoreMissing } from './walk.ts';

/** Leaves space in the frame for the reply's other fields. */
const MAX_ROW_BYTES = MAX_PAYLOAD_BYTES - 1024;

/** Collects the rows of a reply, up to `limit` rows and up to the size that fits in one frame. */
export class RowCollector<Row> {
  readonly rows: Row[] = [];
  truncated = false;
  #bytes = 0;

  constructor(private readonly limit: number) {}

  /** Adds a row and returns `true`, or returns `false` if a limit has been reached. */
  add(row: Row): boolean {
    this.#bytes += Buffer.byteLength(JSON.stringify(row)) + 1;
    this.truncated ||= this.rows.length >= this.limit || this.#bytes > MAX_ROW_BYTES;
    if (!this.truncated) this.rows.push(row);
    return !this.truncated;
  }
}

function classifyEntry(stats: Stats): DirectoryEntry['type'] {
  if (stats.isFile()) return 'file';
  if (stats.isDirectory()) return 'directory';
  return stats.isSymbolicLink() ? 'symlink' : 'other';
}

export async function listEntries(
  { path, depth, skip, limit, filesOnly, ignored }: RoomdRequests['list'],
  channel: IncomingRequest,
): Promise<RoomdReplies['list']> {
  const entries = new RowCollector<DirectoryEntry>(limit);
  const browser = new WorkspaceBrowser(path, {
    maxDepth: depth,
    ignored,
    shouldStop: () => channel.isAbandoned,
  });
  let seenCount = 0;
  for await (const { location, path: name, stats } of browser) {
    if ((filesOnly && !stats.isFile()) || seenCount++ < skip) continue;
    const target = stats.isSymbolicLink() ? ignoreMissing(() => readlinkSync(location)) : undefined;
    const size = stats.isFile() ? stats.size : 0;
    if (!entries.add({ path: name, type: classifyEntry(stats), size, modifiedMs: stats.mtimeMs, target }))
      break;
  }
  return { entries: entries.rows, truncated: entries.truncated, skippedIgnored: browser.skipped };
}
