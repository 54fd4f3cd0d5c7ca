/** Helpers for the text of error messages. */
import { distance } from 'fastest-levenshtein';

export { NAME, NAME_RULE } from './name-pattern.ts';

/** Returns ` Did you mean "x"?` if one of `candidates` is close to `name`, and otherwise an empty string. */
export function didYouMean(name: string, known: Iterable<string>): string {
  const limit = Math.max(2, Math.floor(name.length / 3));
  const [best] = [...known]
    .filter((each) => Math.abs(each.length - name.length) <= limit)
    .map((each) => ({ each, apart: distance(name.toLowerCase(), each.toLowerCase()) }))
    .filter(({ apart }) => apart <= limit && apart < name.length)
    .sort((a, b) => a.apart - b.apart);
  return best ? ` Did you mean ${JSON.stringify(best.each)}?` : '';
}

/** Quotes a caller's text for use in a message, and truncates it if it is long. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80).toWellFormed()}…` : text);
}
