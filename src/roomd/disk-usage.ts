import { lstatSync, readdirSync, type Stats, statfsSync, statSync } from 'node:fs';
import { WORKSPACE } from '../wire/requests.ts';
import { otherPids } from './processes.ts';
import { isOpen, Pace, walk } from './walk.ts';

/** What an entry counts as at least, so that empty files cannot use up the host's inodes. */
export const ENTRY_BYTES = 4096;

/** The workspace, and any spaces. */
export const MEASURED = [WORKSPACE];

export function bytesTaken(stats: Stats): number {
  return Math.max(stats.blocks * 512, ENTRY_BYTES);
}

/** Under a project quota, the kernel gives the quota here and not the size of the disk. */
export function volumeCapacity(): number {
  const { blocks, bsize } = statfsSync(WORKSPACE);
  return Math.min(blocks * bsize, Number.MAX_SAFE_INTEGER);
}

/**
 * The space that the workspace takes: blocks in use, and each hard-linked file once.
 * With `thorough`, also what is in closed folders, and in files that were deleted but are still open.
 */
export async function diskUsage(thorough = false): Promise<{ bytes: number; entries: number }> {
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
  for (const folder of MEASURED)
    for (const { stats } of walk(folder, thorough ? { unlock: 0o500 } : { enters: isOpen })) {
      count(stats);
      if (pace.due) await pace.pause();
    }
  if (thorough) deletedButOpen().forEach(count);
  return usage;
}

function deletedButOpen(): Stats[] {
  const pids = otherPids();
  if (pids.length === 0) return [];
  const { dev } = lstatSync(WORKSPACE);
  return pids
    .flatMap((pid) => orNone(() => readdirSync(`/proc/${pid}/fd`).map((fd) => `/proc/${pid}/fd/${fd}`)))
    .flatMap((link) => orNone(() => [statSync(link)]))
    .filter((stats) => stats.nlink === 0 && stats.dev === dev);
}

function orNone<T>(look: () => T[]): T[] {
  try {
    return look();
  } catch {
    // The process has ended, or has closed the file.
    return [];
  }
}
