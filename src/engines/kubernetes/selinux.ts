/**
 * Chooses the SELinux levels of Pods.
 *
 * If SELinux is enabled, a starting Pod relabels all its volumes with its own level, and Pods with another level lose
 * access to them. So all Pods of a room need the same level, and so do all rooms that share a space. Any room can begin
 * to mount a space while its Pods are running, and a warm Pod has no tenant yet. Therefore, once any space exists, all
 * rooms must use one common level.
 */
import { createHash } from 'node:crypto';

/** The volumes and SELinux level of a Pod that is running or starting. */
export interface PodMounts {
  workspace: string;
  /** The names of the volume claims of the spaces that the Pod mounts. */
  spaces: string[];
  level: string | undefined;
}

/** Hashes `name` to a level with two categories: one below `rangeSize`, and one in the next range of that size. */
function hashToLevel(name: string, rangeSize: number): string {
  const hash = createHash('sha256').update(name).digest();
  return `s0:c${hash.readUInt16BE(0) % rangeSize},c${rangeSize + (hash.readUInt16BE(2) % rangeSize)}`;
}

/**
 * Returns the level for a workspace's next Pod. A workspace keeps its level while any Pod mounts it. A Pod does not
 * inherit a level from a space, because a space that is always in use would then preserve an old level forever.
 */
export function chooseSelinuxLevel(
  workspace: string,
  runningPods: PodMounts[],
  { instance, hasSpaces }: { instance: string; hasSpaces: boolean },
): string {
  const currentLevel = runningPods.find((pod) => pod.workspace === workspace && pod.level)?.level;
  // With these range sizes, the common level never equals a workspace's own level.
  return currentLevel ?? (hasSpaces ? hashToLevel(instance, 256) : hashToLevel(workspace, 512));
}

/**
 * Returns the spaces that running Pods lose access to when `newPod` starts. This can happen only while some room still
 * has its own level.
 */
export function findContestedSpaces(newPod: PodMounts, runningPods: PodMounts[]): string[] {
  return newPod.spaces.filter((space) =>
    runningPods.some(({ spaces, level }) => level !== newPod.level && spaces.includes(space)),
  );
}
