/** Limits on YAML that keep a small file from taking a long time. */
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

/** Lexing is many times quicker than parsing. */
export function findTooMany(text: string): Slip | undefined {
  if (text.length <= MAX_WRITTEN) return undefined;
  let count = 0;
  for (const lexeme of new Lexer().lex(text))
    if ((lexeme === CST.SCALAR || /^["'\]}*]/.test(lexeme) || lexeme === '-') && ++count > MAX_WRITTEN)
      return [0, `A file has ${MAX_WRITTEN} keys and values at most. Split it, with "include".`];
  return undefined;
}

/** The parser itself has no limit, and what follows it recurses. */
export function findTooDeep(text: string): Slip | undefined {
  // Each level takes a bracket, a sign or a deeper indent, so most files need no second reading.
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

/** One pass over the nodes, for what YAML reads as something else than its author meant, and for aliases that multiply. */
export function findSlips(document: Document, text: string, onRepeatedKey?: (key: string) => void): Slip[] {
  const slips: Slip[] = [];
  const sizes = new Map<string, number>();
  let aliases = 0;

  function measure(node: unknown): number {
    if (isPair(node)) return measure(node.key) + measure(node.value);
    if (!isNode(node)) return 0;
    const at = node.range?.[0] ?? 0;
    if (isAlias(node)) {
      const size = sizes.get(node.source);
      if (++aliases === MAX_ALIASES + 1) slips.push([at, `A file has ${MAX_ALIASES} aliases at most.`]);
      if (size === Infinity) slips.push([at, 'This alias stands inside its own anchor.']);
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
      slips.push([at, `With its aliases written out, this has more than ${MAX_VALUES} values.`]);
      size = 0;
    }
    if (node.anchor) sizes.set(node.anchor, size);
    return size;
  }

  measure(document.contents);
  return slips.slice(0, 20);
}

/** The parser's own check takes the square of the number of keys. */
function repeatedKeys(pairs: { key: unknown }[]): Scalar[] {
  const seen = new Set<string>();
  const keys = pairs.flatMap(({ key }) => (isScalar(key) && key.source !== '<<' ? key : []));
  return keys.filter(({ value }) => seen.size === seen.add(String(value)).size);
}
