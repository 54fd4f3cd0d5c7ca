import { posix } from 'node:path';

export const WORKSPACE_ROOT = '/workspace';

/** Judges by the text alone. roomd then follows symlinks, from inside the room. */
export function leavesWorkspace(path: string, from = WORKSPACE_ROOT): boolean {
  const resolved = posix.resolve(from, path);
  return resolved !== WORKSPACE_ROOT && !resolved.startsWith(`${WORKSPACE_ROOT}/`);
}
