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

export const MAX_YAML_DEPTH = 64;
export const MAX_YAML_ALIASES = 10_000;
const MAX_EXPANDED_VALUES = 1_000_000;
const MAX_SOURCE_VALUES = 200_000;

export type YamlProblem = [offset: number, message: string];

/** Returns an error if the text has too many keys and values. It only lexes, which is much faster than parsing. */
export function findTooManyValues(text: string): YamlProblem | undefined {
  if (text.length <= MAX_SOURCE_VALUES) return undefined;
  let count = 0;
  for (const lexeme of new Lexer().lex(text))
    if ((lexeme === CST.SCALAR || /^["'\]}*]/.test(lexeme) || lexeme === '-') && ++count > MAX_SOURCE_VALUES)
      return [0, `A file can have ${MAX_SOURCE_VALUES} keys and values at most. Split it, with "include".`];
  return undefined;
}

/** Returns an error if the text is nested too deeply. The parser has no depth limit, and the later stages recurse. */
export function findTooDeepNesting(text: string): YamlProblem | undefined {
  // Each level needs a bracket, an indicator (`-`, `?`, `:`) or more indentation, so most files can skip this parse.
  if ((text.match(/[[{]/g)?.length ?? 0) < MAX_YAML_DEPTH / 4 && !/^[ ?:-]{32}/m.test(text)) return undefined;
  const parser = new Parser();
  for (const lexeme of new Lexer().lex(text)) {
    Array.from(parser.next(lexeme));
    if (
      parser.stack.length > MAX_YAML_DEPTH &&
      parser.stack.filter((token) => 'items' in token).length > MAX_YAML_DEPTH
    )
      return [parser.offset, `This is nested more than ${MAX_YAML_DEPTH} levels deep.`];
  }
  return undefined;
}

/**
 * Walks a document once, and returns up to 20 errors: duplicate keys, text that YAML reads differently than its author
 * intended, and aliases that expand to too many values.
 */
export function findYamlProblems(
  document: Document,
  text: string,
  onDuplicateKey?: (key: string) => void,
): YamlProblem[] {
  const problems: YamlProblem[] = [];
  /** The expanded size of each anchor. It is `Infinity` while the anchor's own node is being measured. */
  const anchorSizes = new Map<string, number>();
  let aliasCount = 0;

  function measure(node: unknown): number {
    if (isPair(node)) return measure(node.key) + measure(node.value);
    if (!isNode(node)) return 0;
    const offset = node.range?.[0] ?? 0;
    if (isAlias(node)) {
      const size = anchorSizes.get(node.source);
      if (++aliasCount === MAX_YAML_ALIASES + 1)
        problems.push([offset, `A file can have ${MAX_YAML_ALIASES} aliases at most.`]);
      if (size === Infinity) problems.push([offset, 'This alias is inside its own anchor.']);
      else if (size === undefined)
        problems.push([
          offset,
          `YAML reads an unquoted * as an alias. If this is text, put it in quotes: "*${node.source}".`,
        ]);
      else return size;
      return 0;
    }
    if (isMap(node) && text.startsWith('{{', offset)) {
      problems.push([
        offset,
        'YAML reads an unquoted {{name}} as a mapping. Put the value in quotes: "{{name}}".',
      ]);
      return 0;
    }
    for (const key of isMap(node) ? findDuplicateKeys(node.items) : []) {
      if (onDuplicateKey) onDuplicateKey(String(key.value));
      else problems.push([key.range?.[0] ?? 0, 'This key appears twice. Remove or rename one of them.']);
    }
    if (node.anchor) anchorSizes.set(node.anchor, Infinity);
    const items: unknown[] = isCollection(node) ? node.items : [];
    let size = items.reduce(
      (sum: number, item) => sum + measure(item),
      1 + (isScalar(node) ? (node.source?.length ?? 0) / 64 : 0),
    );
    if (size > MAX_EXPANDED_VALUES) {
      problems.push([offset, `With its aliases expanded, this has more than ${MAX_EXPANDED_VALUES} values.`]);
      size = 0;
    }
    if (node.anchor) anchorSizes.set(node.anchor, size);
    return size;
  }

  measure(document.contents);
  return problems.slice(0, 20);
}

/** Finds duplicate keys in linear time. The parser's own check takes quadratic time. */
function findDuplicateKeys(pairs: { key: unknown }[]): Scalar[] {
  const seen = new Set<string>();
  const keys = pairs.flatMap(({ key }) => (isScalar(key) && key.source !== '<<' ? key : []));
  const duplicates: Scalar[] = [];
  for (const key of keys) {
    if (seen.has(String(key.value))) duplicates.push(key);
    seen.add(String(key.value));
  }
  return duplicates;
}
