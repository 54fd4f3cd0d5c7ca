/**
 * Matches paths against the patterns of .gitignore, which ripgrep's globs extend with braces. Glob libraries compile to
 * regular expressions, with which one line of a .gitignore could block roomd. This matcher takes polynomial time.
 */
import { RequestError } from '../../wire/requests.ts';

const MAX_ALTERNATIVES = 256;

/** Stands for `*` among the characters of a name, and for `**` among the names of a path. */
const ANY_RUN = Symbol('any run');
type Token = typeof ANY_RUN | ((item: string) => boolean);
const anyOne: Token = () => true;

/** Splits a pattern into escaped characters, character classes and single characters. */
const PIECE = /\\.|\[[!^]?\]?(?:\[:[a-z]+:\]|\\.|(?!\[:[a-z]+:\])[^\]\\])*\]|./gsu;
const CLASS_MEMBER = /\[:([a-z]+):\]|\\?(.)(?:-\\?(.))?/gsu;
const NAMED_CLASSES = new Map([
  ['alnum', /[a-z\d]/i],
  ['alpha', /[a-z]/i],
  ['blank', /[ \t]/],
  ['digit', /\d/],
  ['lower', /[a-z]/],
  ['punct', /[!-/:-@[-`{-~]/],
  ['space', /\s/],
  ['upper', /[A-Z]/],
  ['xdigit', /[a-f\d]/i],
]);

export interface Glob {
  isNegated: boolean;
  /** `names` are the segments of a path, relative to the directory in which the pattern applies. */
  matches(names: string[], isDirectory: boolean): boolean;
}

const invalidGlob = (reason: string) => new RequestError('invalid_arguments', `"glob" ${reason}.`);

/** Compiles a line of .gitignore, or with `hasBraces` a glob of ripgrep. Throws a `RequestError` if it is malformed. */
export function compileGlob(pattern: string, { hasBraces = false } = {}): Glob {
  const pieces: string[] = pattern.match(PIECE) ?? [];
  while (pieces.at(-1) === ' ') pieces.pop();
  const isNegated = pieces[0] === '!';
  if (isNegated) pieces.shift();
  const isForDirectories = pieces.at(-1) === '/';
  if (isForDirectories) pieces.pop();
  const isAnchored = pieces.includes('/');
  if (pieces[0] === '/') pieces.shift();

  const alternatives = (hasBraces ? expandBraces(pieces) : [pieces]).map((alternative) =>
    isAnchored ? compilePath(alternative) : compileBaseName(alternative),
  );
  return {
    isNegated,
    matches: (names, isDirectory) =>
      (isDirectory || !isForDirectories) && alternatives.some((matches) => matches(names)),
  };
}

function expandBraces(pieces: string[]): string[][] {
  const expanded: string[][] = [];
  const pending = [pieces];
  for (let current = pending.pop(); current; current = pending.pop()) {
    // The last opening brace belongs to a group that has no other group inside it.
    const open = current.lastIndexOf('{');
    const close = current.indexOf('}', open);
    if (open < 0) expanded.push(current);
    else if (close < 0) throw invalidGlob('has a "{" without a "}"');
    else
      for (const choice of splitAt(current.slice(open + 1, close), ','))
        pending.push([...current.slice(0, open), ...choice, ...current.slice(close + 1)]);
    if (expanded.length > MAX_ALTERNATIVES) throw invalidGlob(`has over ${MAX_ALTERNATIVES} alternatives`);
  }
  return expanded;
}

function splitAt(pieces: string[], separator: string): string[][] {
  const groups: string[][] = [[]];
  for (const piece of pieces)
    if (piece === separator) groups.push([]);
    else groups.at(-1)?.push(piece);
  return groups;
}

function compileBaseName(pieces: string[]): (names: string[]) => boolean {
  const matches = compileName(pieces);
  return (names) => matches(names.at(-1) ?? '');
}

function compilePath(pieces: string[]): (names: string[]) => boolean {
  const tokens = splitAt(pieces, '/').map((name): Token =>
    name.join('') === '**' ? ANY_RUN : compileName(name),
  );
  // A final `**` matches everything inside a directory, but not the directory itself.
  if (tokens.at(-1) === ANY_RUN) tokens.push(anyOne);
  return (names) => matchesTokens(tokens, names);
}

function compileName(pieces: string[]): (name: string) => boolean {
  const tokens = pieces.map(compilePiece);
  return (name) => matchesTokens(tokens, /[\uD800-\uDBFF]/.test(name) ? [...name] : name);
}

function compilePiece(piece: string): Token {
  if (piece === '*') return ANY_RUN;
  if (piece === '?') return anyOne;
  if (piece === '\\') throw invalidGlob('ends with a backslash');
  if (piece.startsWith('[')) return compileClass(piece);
  const literal = piece.replace(/^\\/, '');
  return (character) => character === literal;
}

function compileClass(piece: string): Token {
  const isNegated = /^\[[!^]/.test(piece);
  const body = piece.slice(isNegated ? 2 : 1, -1);
  if (body === '') throw invalidGlob('has a "[" without a "]". Write \\[ for the character itself');
  const members = Array.from(body.matchAll(CLASS_MEMBER), ([, name, first = '', last = first]) => {
    if (last < first) throw invalidGlob(`has the reversed range ${first}-${last}`);
    return (character: string) =>
      name ? NAMED_CLASSES.get(name)?.test(character) : character >= first && character <= last;
  });
  return (character) => members.some((includes) => includes(character)) !== isNegated;
}

/** After a mismatch, only the most recent `ANY_RUN` takes one more item. Extending an earlier one can never help. */
function matchesTokens(tokens: Token[], items: string | string[]): boolean {
  let [tokenIndex, itemIndex] = [0, 0];
  let [tokenAfterRun, runEnd] = [-1, 0];
  while (itemIndex < items.length) {
    const token = tokens[tokenIndex++];
    if (token === ANY_RUN) {
      tokenAfterRun = tokenIndex;
      runEnd = itemIndex;
    } else if (token?.(items[itemIndex] ?? '')) itemIndex++;
    else if (tokenAfterRun < 0) return false;
    else {
      tokenIndex = tokenAfterRun;
      itemIndex = ++runEnd;
    }
  }
  while (tokens[tokenIndex] === ANY_RUN) tokenIndex++;
  return tokenIndex === tokens.length;
}
