import { lstatSync, readdirSync, type Stats, statfsSync, statSync } from 'node:fs';
import { WORKSPACE } from '../wire/requests.ts';
import { otherPids } from './processes.ts';
import { isOpen, Pace, walk } from './walk.ts';

/** What an entry counts as at least, so that empty files cannot use up the host's inodes. */
export const ENTRY_BYTES = 4096;

/** The workspace, and any spaces. */
export const MEASURED = [WORKSPACE];

export interface Usage {
  bytes: number;
  entries: number;
}

export function bytesTaken(stats: Stats): number {
  return Math.max(stats.blocks * 512, ENTRY_BYTES);
}

/** Under a project quota, the kernel gives the quota here and not the size of the disk. */
export function volumeCapacity(folder = WORKSPACE): number {
  const { blocks, bsize } = statfsSync(folder);
  return Math.min(blocks * bsize, Number.MAX_SAFE_INTEGER);
}

/** The free space of a folder's volume, with each free inode counted as an entry. */
export function freeBytes(folder: string): number {
  const { bfree, bsize, ffree } = statfsSync(folder);
  return bfree * bsize + Math.min(ffree, 2 ** 36) * ENTRY_BYTES;
}

/**
 * The space that the folders take: blocks in use, and each hard-linked file once.
 * With `thorough`, also what is in closed folders, and in files that were deleted but are still open.
 */
export async function diskUsage(thorough = false, folders = MEASURED): Promise<Usage> {
  const counted = new Set<string>();
  const usage = { bytes: 0, entries: 0 };
  const count = (stats: Stats) => {
    usage.entries++;
    // A file is also met twice where it is moved during the walk. Only large ones are worth remembering for that.
    if (!stats.isDirectory() && (stats.nlink !== 1 || stats.size > 16 * ENTRY_BYTES)) {
      if (counted.size === counted.add(`${stats.dev} ${stats.ino}`).size) return;
    }
    usage.bytes += bytesTaken(stats);
  };

  const pace = new Pace();
  for (const folder of folders)
    for (const { stats } of walk(folder, thorough ? { unlock: 0o500 } : { enters: isOpen })) {
      count(stats);
      if (pace.due) await pace.pause();
    }
  if (thorough) deletedButOpen(folders).forEach(count);
  return usage;
}

function deletedButOpen(folders: string[]): Stats[] {
  const pids = otherPids();
  if (pids.length === 0) return [];
  const devices = folders.map((folder) => lstatSync(folder).dev);
  return pids
    .flatMap((pid) => orNone(() => readdirSync(`/proc/${pid}/fd`).map((fd) => `/proc/${pid}/fd/${fd}`)))
    .flatMap((link) => orNone(() => [statSync(link)]))
    .filter((stats) => stats.nlink === 0 && devices.includes(stats.dev));
}

function orNone<T>(look: () => T[]): T[] {
  try {
    return look();
  } catch {
    // The process has ended, or has closed the file.
    return [];
  }
}
