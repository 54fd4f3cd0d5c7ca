/** Parses YAML or JSON in the encodings that editors commonly save, and keeps the position of each value. */
import { isUtf8 } from 'node:buffer';
import {
  type Document,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  type Node,
  parseDocument,
  visit,
  type YAMLError,
} from 'yaml';
import { getErrorMessage } from '../../errors.ts';
import { type UnlocatedProblem, type YamlPath, PolicyError, type Problem } from '../problems.ts';
import { findYamlProblems, findTooDeepNesting, findTooManyValues } from './yaml-limits.ts';

/** A parsed YAML or JSON file. */
export interface YamlSource {
  value: unknown;
  /** Adds the file, line and column to a problem that has only a YAML path. */
  locate: (problem: UnlocatedProblem) => Problem;
}

function createFileError(file: string, message: string, line = 1): PolicyError {
  return new PolicyError([{ severity: 'error', file, line, column: 1, message }]);
}

/** Decodes UTF-8 or UTF-16 text and normalizes its line endings. Throws a `PolicyError` for any other content. */
export function decodeText(file: string, bytes: Buffer): string {
  // Without a byte-order mark, YAML detects UTF-16 by the zero byte in the first character.
  const bigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0;
  const littleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0;
  const text = new TextDecoder(bigEndian ? 'utf-16be' : littleEndian ? 'utf-16le' : 'utf-8').decode(bytes);
  const invalidIndex =
    bigEndian || littleEndian || isUtf8(bytes) ? text.indexOf('\0') : text.indexOf('\uFFFD');
  if (invalidIndex >= 0) {
    throw createFileError(
      file,
      'This is not UTF-8 or UTF-16 text. Save the file as UTF-8.',
      text.slice(0, invalidIndex).split('\n').length,
    );
  }
  return text.replace(/\r\n?/g, '\n');
}

const SYNTAX_ERROR_MESSAGES: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'YAML does not allow tabs for indentation. Use spaces.',
  MULTIPLE_DOCS: 'A policy is one YAML document. Remove this "---".',
  BLOCK_AS_IMPLICIT_KEY:
    'YAML cannot read this. Put a value that holds ": " in quotes, and check the indentation.',
};

function describeSyntaxError({ code, message, pos }: YAMLError, text: string): string {
  const line = text.slice(text.lastIndexOf('\n', pos[0]) + 1).split('\n', 1)[0] ?? '';
  if (line.includes('\u00A0'))
    return 'This line has a no-break space, which YAML does not treat as white space. Type a plain space.';
  if (line.startsWith('```')) return 'This is a Markdown code fence. Remove it, and the one at the end.';
  return SYNTAX_ERROR_MESSAGES[code] ?? `${message}.`;
}

/**
 * Parses a YAML or JSON file, or throws a `PolicyError`. A duplicate key is an error unless `onDuplicateKey` is passed,
 * in which case the key's last value wins.
 */
export function parseYamlSource(
  file: string,
  bytes: Buffer,
  onDuplicateKey?: (key: string) => void,
): YamlSource {
  const text = decodeText(file, bytes);
  const limitProblem = findTooManyValues(text) ?? findTooDeepNesting(text);
  if (limitProblem)
    throw createFileError(file, limitProblem[1], text.slice(0, limitProblem[0]).split('\n').length);
  const lineCounter = new LineCounter();
  const document = parseDocument(text, {
    lineCounter,
    merge: true,
    uniqueKeys: false,
    prettyErrors: false,
    logLevel: 'error',
  });
  const createProblem = (
    offset: number,
    message: string,
    severity: Problem['severity'] = 'error',
  ): Problem => {
    const { line, col } = lineCounter.linePos(offset);
    return { severity, file, line, column: col, message };
  };

  // Report only the first syntax error, because later ones are usually caused by it.
  const [error] = document.errors;
  const syntaxProblems = error ? [createProblem(error.pos[0], describeSyntaxError(error, text))] : [];
  const yamlProblems = findYamlProblems(document, text, onDuplicateKey).map(([offset, message]) =>
    createProblem(offset, message),
  );
  if (yamlProblems.length + syntaxProblems.length > 0)
    throw new PolicyError(yamlProblems.length > 0 ? yamlProblems : syntaxProblems);

  let value: unknown;
  try {
    keepCommandScalarsAsText(document);
    value = document.toJS({ maxAliasCount: -1 });
  } catch (cause) {
    throw createFileError(file, `${getErrorMessage(cause)}.`);
  }
  return {
    value,
    locate: ({ yamlPath, atKey, message, severity }) => {
      const prefix = yamlPath.length > 0 ? `${yamlPath.map(String).join('.')}: ` : '';
      return {
        ...createProblem(findNode(document, yamlPath, atKey)?.range?.[0] ?? 0, prefix + message, severity),
        yamlPath,
      };
    },
  };
}

/**
 * Turns the scalars in commands and environment variables back into the text that was typed, so that `0755`, `3.10` and
 * `true` are not read as numbers or booleans.
 */
function keepCommandScalarsAsText(document: Document): void {
  const anchors = new Map<string, unknown>();
  const aliasTargets = new Map<unknown, unknown>();
  // Resolve all aliases in one pass, because `Alias.resolve` walks the whole document on every call.
  visit(document, {
    Alias: (_, alias) => void aliasTargets.set(alias, anchors.get(alias.source)),
    Value: (_, node) => {
      if (node.anchor) anchors.set(node.anchor, node);
    },
  });
  const resolveAlias = (node: unknown) => aliasTargets.get(node) ?? node;
  /** Returns a mapping's pairs, including those from `<<` merge keys. For a list, returns all its items' pairs. */
  const listPairs = (nodeOrAlias: unknown): [string, unknown][] => {
    const node = resolveAlias(nodeOrAlias);
    if (isSeq(node)) return node.items.flatMap(listPairs);
    return (isMap(node) ? node.items : []).flatMap(({ key, value }) =>
      isScalar(key) && key.source === '<<' ? listPairs(value) : [[String(key), value]],
    );
  };
  const keepAsText = (nodeOrAlias: unknown): void => {
    // Follow an alias only to a list. An anchored scalar may be needed as a number at the place that defines it.
    const node = isSeq(resolveAlias(nodeOrAlias)) ? resolveAlias(nodeOrAlias) : nodeOrAlias;
    if (isSeq(node)) node.items.forEach(keepAsText);
    if (isScalar(node) && typeof node.value !== 'string' && node.source) node.value = node.source;
  };
  const keepEntryAsText = (node: unknown): void => {
    for (const [name, value] of listPairs(node)) {
      if (['run', 'script', 'steps', 'when'].includes(name)) keepAsText(value);
      if (name === 'steps' || name === 'variants') keepEntryAsText(value);
      if (name === 'env') for (const [, variableValue] of listPairs(value)) keepAsText(variableValue);
    }
  };
  for (const [section, entries] of listPairs(document.contents))
    if (section === 'tools' || section === 'servers')
      for (const [, entry] of listPairs(entries)) keepEntryAsText(entry);
}

/** Returns the node at a YAML path. If the path does not exist, returns the key of its nearest existing ancestor. */
function findNode(document: Document, yamlPath: YamlPath, atKey = false): Node | undefined {
  let node: unknown = document.contents;
  let key: unknown;
  for (const segment of yamlPath) {
    const parent = isAlias(node) ? node.resolve(document) : node;
    const pair = isMap(parent)
      ? parent.items.find((each) => String(each.key) === String(segment))
      : undefined;
    const child: unknown = isSeq(parent) ? parent.items[Number(segment)] : pair?.value;
    if (!pair && !child) return [key, node].find(isNode);
    [node, key] = [child, pair?.key];
  }
  return (atKey || isMap(node) ? [key, node] : [node, key]).find(isNode);
}
