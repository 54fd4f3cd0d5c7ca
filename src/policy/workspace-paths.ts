import { posix } from 'node:path';
import { Refusal } from '../errors.ts';
import { quoteForMessage } from '../util/message-text.ts';
import { WORKSPACE_DIR } from '../wire/requests.ts';

/**
 * Returns whether a path resolves to somewhere outside the workspace. Only the text is checked here. roomd checks
 * symlinks later, from inside the room.
 */
export function isOutsideWorkspace(path: string, baseDirectory = WORKSPACE_DIR): boolean {
  const resolved = posix.resolve(baseDirectory, path);
  return resolved !== WORKSPACE_DIR && !resolved.startsWith(`${WORKSPACE_DIR}/`);
}

/** Creates the refusal for a path outside the workspace. Pass `argumentName` if the call has several arguments. */
export function createOutsideWorkspaceRefusal(path: string, argumentName?: string): Refusal {
  const message = `${quoteForMessage(path)} leads outside ${WORKSPACE_DIR}. Use a path inside it.`;
  return new Refusal('path_not_allowed', argumentName ? `${argumentName}: ${message}` : message);
}
