import { posix } from 'node:path';
import { Refusal } from '../errors.ts';
import { quoted } from './names.ts';

export const WORKSPACE_ROOT = '/workspace';

/**
 * Returns whether a path resolves to somewhere outside the workspace. Only the text is checked here. roomd checks
 * symlinks later, from inside the room.
 */
export function leavesWorkspace(path: string, from = WORKSPACE_ROOT): boolean {
  const resolved = posix.resolve(from, path);
  return resolved !== WORKSPACE_ROOT && !resolved.startsWith(`${WORKSPACE_ROOT}/`);
}

/** Creates the refusal for a path outside the workspace. Pass `argumentName` if the call has several arguments. */
export function outsideWorkspace(path: string, what?: string): Refusal {
  const message = `${quoted(path)} leads outside ${WORKSPACE_ROOT}. Use a path inside it.`;
  return new Refusal('path_not_allowed', what ? `${what}: ${message}` : message);
}
