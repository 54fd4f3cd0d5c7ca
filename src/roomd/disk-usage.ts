import { lstatSync, readdirSync, type Stats, statfsSync, statSync } from 'node:fs';
import { WORKSPACE } from '../wire/requests.ts';
import { otherPids } from './processes.ts';
import { isOpen, walk } from './walk.ts';
import { Pace } from './yielder.ts';

/** Every entry counts as at least this size, so that empty files cannot exhaust the host's inodes. */
export const ENTRY_BYTES = 4096;

/** The directories that count towards the quota: the workspace, and the spaces, which `main.ts` adds at startup. */
export const MEASURED = [WORKSPACE];

export interface Usage {
  bytes: number;
  entries: number;
}

export function bytesTaken(stats: Stats): number {
  return Math.max(stats.blocks * 512, ENTRY_BYTES);
}

/** Returns the size of a directory's volume. Under a project quota, the kernel reports that quota as the size. */
export function volumeCapacity(folder = WORKSPACE): number {
  const { blocks, bsize } = statfsSync(folder);
  return Math.min(blocks * bsize, Number.MAX_SAFE_INTEGER);
}

/** Returns the free space of a directory's volume, plus `MIN_ENTRY_BYTES` for each free inode. */
export function freeBytes(folder: string): number {
  const { bfree, bsize, ffree } = statfsSync(folder);
  return bfree * bsize + Math.min(ffree, 2 ** 36) * ENTRY_BYTES;
}

/**
 * Returns the space that the directories use. It counts allocated blocks, and counts each hard-linked file once.
 * With `thorough`, it also counts the contents of unreadable directories, and deleted files that are still open.
 */
export async function diskUsage(thorough = false, folders = MEASURED): Promise<Usage> {
  const counted = new Set<string>();
  const usage = { bytes: 0, entries: 0 };
  const count = (stats: Stats) => {
    usage.entries++;
    // A file that is moved during the walk can also be seen twice. Only large files are worth tracking for that case.
    if (!stats.isDirectory() && (stats.nlink !== 1 || stats.size > 16 * ENTRY_BYTES)) {
      const inode = `${stats.dev} ${stats.ino}`;
      if (counted.has(inode)) return;
      counted.add(inode);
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
    // The process has exited, or has closed the file.
    return [];
  }
}
