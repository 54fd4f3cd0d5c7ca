import type { Hint } from '../policy/policy.ts';
import { compiledPattern } from './alerts.ts';

/** Only this many characters at the start and at the end of each stream are searched. */
const EDGE = 32 * 1024;

const edgesOf = (text: string) =>
  text.length > 2 * EDGE ? `${text.slice(0, EDGE)}\n${text.slice(-EDGE)}` : text;

/**
 * Returns the tool's hints that match a failed command's output or Warroom's own message. `^` and `$` match at each
 * line.
 */
export function hintsFor(hints: Hint[], ...outputs: (string | undefined)[]): string[] {
  if (hints.length === 0) return [];
  const text = outputs.map((each = '') => edgesOf(each)).join('\n');
  return hints
    .filter(({ pattern }) => !pattern || compiledPattern(`(?m)${pattern}`).test(text))
    .map(({ hint }) => hint);
}
