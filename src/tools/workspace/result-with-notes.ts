import { successResult } from '../define-tool.ts';

/**
 * Returns a result that has each note both in its text and in its data, because a client may show only one of them.
 * Notes that are `false` or `undefined` are left out.
 */
export function resultWithNotes(
  text: string,
  candidates: (string | false | undefined)[],
  data: Record<string, unknown>,
) {
  const notes = candidates.filter((note) => typeof note === 'string');
  const lines = [text, ...notes.map((note) => `[${note}]`)].filter(Boolean);
  // The notes come first in the data, so that they survive if a client cuts off a long result.
  return successResult(lines.join('\n'), { ...(notes.length > 0 && { notes }), ...data });
}
