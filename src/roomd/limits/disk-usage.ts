import { lstatSync, readdirSync, type Stats, statfsSync, statSync } from 'node:fs';
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import { listOtherPids } from '../processes/process-tree.ts';
import { isListable, walkTree } from '../files/walk.ts';
import { Yielder } from '../files/yielder.ts';

/** Every entry counts as at least this size, so that empty files cannot exhaust the host's inodes. */
export const MIN_ENTRY_BYTES = 4096;

/** The directories that count towards the quota: the workspace, and the spaces, which `main.ts` adds at startup. */
export const MEASURED_DIRECTORIES = [WORKSPACE_DIR];

export interface DiskUsage {
  bytes: number;
  entries: number;
}

export function chargedBytes(stats: Stats): number {
  return Math.max(stats.blocks * 512, MIN_ENTRY_BYTES);
}

/** Returns the size of a directory's volume. Under a project quota, the kernel reports that quota as the size. */
export function readVolumeCapacity(directory = WORKSPACE_DIR): number {
  const { blocks, bsize } = statfsSync(directory);
  return Math.min(blocks * bsize, Number.MAX_SAFE_INTEGER);
}

/** Returns the free space of a directory's volume, plus `MIN_ENTRY_BYTES` for each free inode. */
export function readFreeBytes(directory: string): number {
  const { bfree, bsize, ffree } = statfsSync(directory);
  return bfree * bsize + Math.min(ffree, 2 ** 36) * MIN_ENTRY_BYTES;
}

/**
 * Returns the space that the directories use. It counts allocated blocks, and counts each hard-linked file once.
 * With `thorough`, it also counts the contents of unreadable directories, and deleted files that are still open.
 */
export async function measureDiskUsage(
  thorough = false,
  directories = MEASURED_DIRECTORIES,
): Promise<DiskUsage> {
  const countedInodes = new Set<string>();
  const usage = { bytes: 0, entries: 0 };
  const count = (stats: Stats) => {
    usage.entries++;
    // A file that is moved during the walk can also be seen twice. Only large files are worth tracking for that case.
    if (!stats.isDirectory() && (stats.nlink !== 1 || stats.size > 16 * MIN_ENTRY_BYTES)) {
      const inode = `${stats.dev} ${stats.ino}`;
      if (countedInodes.has(inode)) return;
      countedInodes.add(inode);
    }
    usage.bytes += chargedBytes(stats);
  };

  const yielder = new Yielder();
  for (const directory of directories)
    for (const { stats } of walkTree(
      directory,
      thorough ? { temporaryPermissions: 0o500 } : { shouldEnter: isListable },
    )) {
      count(stats);
      if (yielder.isDue) await yielder.pause();
    }
  if (thorough) findDeletedOpenFiles(directories).forEach(count);
  return usage;
}

function findDeletedOpenFiles(directories: string[]): Stats[] {
  const pids = listOtherPids();
  if (pids.length === 0) return [];
  const devices = directories.map((directory) => lstatSync(directory).dev);
  return pids
    .flatMap((pid) => emptyOnError(() => readdirSync(`/proc/${pid}/fd`).map((fd) => `/proc/${pid}/fd/${fd}`)))
    .flatMap((link) => emptyOnError(() => [statSync(link)]))
    .filter((stats) => stats.nlink === 0 && devices.includes(stats.dev));
}

function emptyOnError<T>(read: () => T[]): T[] {
  try {
    return read();
  } catch {
    // The process has exited, or has closed the file.
    return [];
  }
}
