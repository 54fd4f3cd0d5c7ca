import type { FailureHint } from '../../policy/policy.ts';
import { getCompiledPattern } from './alert-scanner.ts';

/** Only this many characters at the start and at the end of each stream are searched. */
const MAX_SEARCHED_LENGTH = 32 * 1024;

const keepHeadAndTail = (text: string) =>
  text.length > 2 * MAX_SEARCHED_LENGTH
    ? `${text.slice(0, MAX_SEARCHED_LENGTH)}\n${text.slice(-MAX_SEARCHED_LENGTH)}`
    : text;

/**
 * Returns the tool's hints that match a failed command's output or Warroom's own message. `^` and `$` match at each
 * line.
 */
export function matchHints(hints: FailureHint[], ...outputs: (string | undefined)[]): string[] {
  if (hints.length === 0) return [];
  const text = outputs.map((output = '') => keepHeadAndTail(output)).join('\n');
  return hints
    .filter(({ pattern }) => !pattern || getCompiledPattern(`(?m)${pattern}`).test(text))
    .map(({ hint }) => hint);
}
