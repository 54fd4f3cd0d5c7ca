import { distance } from 'fastest-levenshtein';

/** Tenants, rooms, roles and sandboxes. */
export const NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$/;
export const NAME_RULE =
  'up to 63 letters, digits, dots, dashes and underscores, starting with a letter or digit';

/** ` Did you mean "x"?` where one of `known` is close to `name`, or else nothing. */
export function didYouMean(name: string, known: Iterable<string>): string {
  const limit = Math.max(2, Math.floor(name.length / 3));
  const [best] = [...known]
    .filter((each) => Math.abs(each.length - name.length) <= limit)
    .map((each) => ({ each, apart: distance(name.toLowerCase(), each.toLowerCase()) }))
    .filter(({ apart }) => apart <= limit && apart < name.length)
    .sort((a, b) => a.apart - b.apart);
  return best ? ` Did you mean ${JSON.stringify(best.each)}?` : '';
}

/** A caller's text, quoted for a message, and cut where it is long. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 80 ? `${text.slice(0, 80).toWellFormed()}…` : text);
}
