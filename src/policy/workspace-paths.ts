import { posix } from 'node:path';
import { Refusal } from '../errors.ts';
import { quoteForMessage } from '../util/message-text.ts';

export const WORKSPACE_ROOT = '/workspace';

/**
 * Returns whether a path resolves to somewhere outside the workspace. Only the text is checked here. roomd checks
 * symlinks later, from inside the room.
 */
export function isOutsideWorkspace(path: string, baseDirectory = WORKSPACE_ROOT): boolean {
  const resolved = posix.resolve(baseDirectory, path);
  return resolved !== WORKSPACE_ROOT && !resolved.startsWith(`${WORKSPACE_ROOT}/`);
}

/** Creates the refusal for a path outside the workspace. Pass `argumentName` if the call has several arguments. */
export function createOutsideWorkspaceRefusal(path: string, argumentName?: string): Refusal {
  const message = `${quoteForMessage(path)} leads outside ${WORKSPACE_ROOT}. Use a path inside it.`;
  return new Refusal('path_not_allowed', argumentName ? `${argumentName}: ${message}` : message);
}
