/** Helpers for the text of error messages. */
import { distance } from 'fastest-levenshtein';

/** Returns ` Did you mean "x"?` if one of `candidates` is close to `name`, and otherwise an empty string. */
export function didYouMean(name: string, candidates: Iterable<string>): string {
  const maxDistance = Math.max(2, Math.floor(name.length / 3));
  const [best] = [...candidates]
    .filter((candidate) => Math.abs(candidate.length - name.length) <= maxDistance)
    .map((candidate) => ({ candidate, edits: distance(name.toLowerCase(), candidate.toLowerCase()) }))
    .filter(({ edits }) => edits <= maxDistance && edits < name.length)
    .sort((a, b) => a.edits - b.edits);
  return best ? ` Did you mean ${JSON.stringify(best.candidate)}?` : '';
}

/** Quotes a caller's text for use in a message, and truncates it if it is long. */
export function quoteForMessage(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80).toWellFormed()}…` : text);
}
