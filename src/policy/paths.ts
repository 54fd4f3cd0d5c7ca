import { posix } from 'node:path';
import { Refusal } from '../errors.ts';
import { quoted } from './names.ts';

export const WORKSPACE_ROOT = '/workspace';

/** Judges by the text alone. roomd then follows symlinks, from inside the room. */
export function leavesWorkspace(path: string, from = WORKSPACE_ROOT): boolean {
  const resolved = posix.resolve(from, path);
  return resolved !== WORKSPACE_ROOT && !resolved.startsWith(`${WORKSPACE_ROOT}/`);
}

/** `what` names the argument, where a call has several. */
export function outsideWorkspace(path: string, what?: string): Refusal {
  const message = `${quoted(path)} leads outside ${WORKSPACE_ROOT}. Use a path inside it.`;
  return new Refusal('path_not_allowed', what ? `${what}: ${message}` : message);
}
