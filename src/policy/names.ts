/** Helpers for the text of error messages. */
import { distance } from 'fastest-levenshtein';

export { NAME, NAME_RULE } from './name-pattern.ts';

/** Returns ` Did you mean "x"?` if one of `candidates` is close to `name`, and otherwise an empty string. */
export function didYouMean(name: string, known: Iterable<string>): string {
  const limit = Math.max(2, Math.floor(name.length / 3));
  const [best] = [...known]
    .filter((candidate) => Math.abs(candidate.length - name.length) <= limit)
    .map((candidate) => ({ candidate, edits: distance(name.toLowerCase(), candidate.toLowerCase()) }))
    .filter(({ edits }) => edits <= limit && edits < name.length)
    .sort((a, b) => a.edits - b.edits);
  return best ? ` Did you mean ${JSON.stringify(best.candidate)}?` : '';
}

/** Quotes a caller's text for use in a message, and truncates it if it is long. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80).toWellFormed()}…` : text);
}
