/**
 * Where SELinux is on, a Pod that starts gives its level to all its volumes, and Pods of another level lose them.
 * So a room's Pods need one level, and so do all rooms that meet in a space. Any room may come to mount a space
 * while its Pods run, and a warm Pod has no tenant yet: once there are spaces, only one level for all will do.
 */
import { createHash } from 'node:crypto';

/** A Pod that runs or is about to. */
export interface Holder {
  workspace: string;
  /** The names of its spaces' claims. */
  spaces: string[];
  level: string | undefined;
}

/** Two categories, from two ranges of this width that begin at 0. */
function levelOf(name: string, width: number): string {
  const hash = createHash('sha256').update(name).digest();
  return `s0:c${hash.readUInt16BE(0) % width},c${width + (hash.readUInt16BE(2) % width)}`;
}

/**
 * The level of a workspace's next Pod. A workspace changes its level only while no Pod has it. Spaces do not
 * pass theirs on, or one that is always in use would keep an old level alive for ever.
 */
export function levelFor(
  workspace: string,
  holders: Holder[],
  { instance, hasSpaces }: { instance: string; hasSpaces: boolean },
): string {
  const held = holders.find((each) => each.workspace === workspace && each.level)?.level;
  // With these widths, the common level is no workspace's own.
  return held ?? (hasSpaces ? levelOf(instance, 256) : levelOf(workspace, 512));
}

/** The spaces that `next` takes from running Pods, which it can only while a room still has a level of its own. */
export function contestedSpaces(next: Holder, holders: Holder[]): string[] {
  return next.spaces.filter((space) =>
    holders.some(({ spaces, level }) => level !== next.level && spaces.includes(space)),
  );
}
