/** Checks YAML for common mistakes, and enforces limits that keep a small file from taking a long time to load. */
import {
  CST,
  type Document,
  isAlias,
  isCollection,
  isMap,
  isNode,
  isPair,
  isScalar,
  Lexer,
  Parser,
  type Scalar,
} from 'yaml';

export const MAX_DEPTH = 64;
export const MAX_ALIASES = 10_000;
const MAX_VALUES = 1_000_000;
const MAX_WRITTEN = 200_000;

export type Slip = [offset: number, message: string];

/** Returns an error if the text has too many keys and values. It only lexes, which is much faster than parsing. */
export function findTooMany(text: string): Slip | undefined {
  if (text.length <= MAX_WRITTEN) return undefined;
  let count = 0;
  for (const lexeme of new Lexer().lex(text))
    if ((lexeme === CST.SCALAR || /^["'\]}*]/.test(lexeme) || lexeme === '-') && ++count > MAX_WRITTEN)
      return [0, `A file can have ${MAX_WRITTEN} keys and values at most. Split it, with "include".`];
  return undefined;
}

/** Returns an error if the text is nested too deeply. The parser has no depth limit, and the later stages recurse. */
export function findTooDeep(text: string): Slip | undefined {
  // Each level needs a bracket, an indicator (`-`, `?`, `:`) or more indentation, so most files can skip this parse.
  if ((text.match(/[[{]/g)?.length ?? 0) < MAX_DEPTH / 4 && !/^[ ?:-]{32}/m.test(text)) return undefined;
  const parser = new Parser();
  for (const lexeme of new Lexer().lex(text)) {
    Array.from(parser.next(lexeme));
    if (
      parser.stack.length > MAX_DEPTH &&
      parser.stack.filter((token) => 'items' in token).length > MAX_DEPTH
    )
      return [parser.offset, `This is nested more than ${MAX_DEPTH} levels deep.`];
  }
  return undefined;
}

/**
 * Walks a document once, and returns up to 20 errors: duplicate keys, text that YAML reads differently than its author
 * intended, and aliases that expand to too many values.
 */
export function findSlips(document: Document, text: string, onRepeatedKey?: (key: string) => void): Slip[] {
  const slips: Slip[] = [];
  /** The expanded size of each anchor. It is `Infinity` while the anchor's own node is being measured. */
  const sizes = new Map<string, number>();
  let aliases = 0;

  function measure(node: unknown): number {
    if (isPair(node)) return measure(node.key) + measure(node.value);
    if (!isNode(node)) return 0;
    const at = node.range?.[0] ?? 0;
    if (isAlias(node)) {
      const size = sizes.get(node.source);
      if (++aliases === MAX_ALIASES + 1) slips.push([at, `A file can have ${MAX_ALIASES} aliases at most.`]);
      if (size === Infinity) slips.push([at, 'This alias is inside its own anchor.']);
      else if (size === undefined)
        slips.push([
          at,
          `YAML reads an unquoted * as an alias. If this is text, put it in quotes: "*${node.source}".`,
        ]);
      else return size;
      return 0;
    }
    if (isMap(node) && text.startsWith('{{', at)) {
      slips.push([at, 'YAML reads an unquoted {{name}} as a mapping. Put the value in quotes: "{{name}}".']);
      return 0;
    }
    for (const key of isMap(node) ? repeatedKeys(node.items) : []) {
      if (onRepeatedKey) onRepeatedKey(String(key.value));
      else slips.push([key.range?.[0] ?? 0, 'This key appears twice. Remove or rename one of them.']);
    }
    if (node.anchor) sizes.set(node.anchor, Infinity);
    const items: unknown[] = isCollection(node) ? node.items : [];
    let size = items.reduce(
      (sum: number, item) => sum + measure(item),
      1 + (isScalar(node) ? (node.source?.length ?? 0) / 64 : 0),
    );
    if (size > MAX_VALUES) {
      slips.push([at, `With its aliases expanded, this has more than ${MAX_VALUES} values.`]);
      size = 0;
    }
    if (node.anchor) sizes.set(node.anchor, size);
    return size;
  }

  measure(document.contents);
  return slips.slice(0, 20);
}

/** Finds duplicate keys in linear time. The parser's own check takes quadratic time. */
function repeatedKeys(pairs: { key: unknown }[]): Scalar[] {
  const seen = new Set<string>();
  const keys = pairs.flatMap(({ key }) => (isScalar(key) && key.source !== '<<' ? key : []));
  const duplicates: Scalar[] = [];
  for (const key of keys) {
    if (seen.has(String(key.value))) duplicates.push(key);
    seen.add(String(key.value));
  }
  return duplicates;
}
