import type { Hint } from '../policy/policy.ts';
import { compiledPattern } from './alerts.ts';

/** Of each stream, this much of the start and of the end is looked at. */
const EDGE = 32 * 1024;

const edgesOf = (text: string) =>
  text.length > 2 * EDGE ? `${text.slice(0, EDGE)}\n${text.slice(-EDGE)}` : text;

/** The hints for a failure. `^` and `$` match at each line, and Warroom's own message counts as output. */
export function hintsFor(hints: Hint[], ...outputs: (string | undefined)[]): string[] {
  if (hints.length === 0) return [];
  const text = outputs.map((each = '') => edgesOf(each)).join('\n');
  return hints
    .filter(({ pattern }) => !pattern || compiledPattern(`(?m)${pattern}`).test(text))
    .map(({ hint }) => hint);
}
