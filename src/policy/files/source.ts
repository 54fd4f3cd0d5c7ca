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
import { messageOf } from '../../errors.ts';
import { type Finding, type Place, PolicyError, type Problem } from '../problems.ts';
import { findSlips, findTooDeep, findTooMany } from './yaml-bounds.ts';

/** A parsed YAML or JSON file. */
export interface Source {
  value: unknown;
  /** Adds the file, line and column to a problem that has only a YAML path. */
  locate: (finding: Finding) => Problem;
}

function failure(file: string, message: string, line = 1): PolicyError {
  return new PolicyError([{ severity: 'error', file, line, column: 1, message }]);
}

/** Decodes UTF-8 or UTF-16 text and normalizes its line endings. Throws a `PolicyError` for any other content. */
export function decodeText(file: string, bytes: Buffer): string {
  // Without a byte-order mark, YAML detects UTF-16 by the zero byte in the first character.
  const bigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0;
  const littleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0;
  const text = new TextDecoder(bigEndian ? 'utf-16be' : littleEndian ? 'utf-16le' : 'utf-8').decode(bytes);
  const bad = bigEndian || littleEndian || isUtf8(bytes) ? text.indexOf('\0') : text.indexOf('\uFFFD');
  if (bad >= 0) {
    throw failure(
      file,
      'This is not UTF-8 or UTF-16 text. Save the file as UTF-8.',
      text.slice(0, bad).split('\n').length,
    );
  }
  return text.replace(/\r\n?/g, '\n');
}

const MENDS: Partial<Record<YAMLError['code'], string>> = {
  TAB_AS_INDENT: 'YAML does not allow tabs for indentation. Use spaces.',
  MULTIPLE_DOCS: 'A policy is one YAML document. Remove this "---".',
  BLOCK_AS_IMPLICIT_KEY:
    'YAML cannot read this. Put a value that holds ": " in quotes, and check the indentation.',
};

function mendOf({ code, message, pos }: YAMLError, text: string): string {
  const line = text.slice(text.lastIndexOf('\n', pos[0]) + 1).split('\n', 1)[0] ?? '';
  if (line.includes('\u00A0'))
    return 'This line has a no-break space, which YAML does not treat as white space. Type a plain space.';
  if (line.startsWith('```')) return 'This is a Markdown code fence. Remove it, and the one at the end.';
  return MENDS[code] ?? `${message}.`;
}

/**
 * Parses a YAML or JSON file, or throws a `PolicyError`. A duplicate key is an error unless `onDuplicateKey` is passed,
 * in which case the key's last value wins.
 */
export function readSource(file: string, bytes: Buffer, onRepeatedKey?: (key: string) => void): Source {
  const text = decodeText(file, bytes);
  const excess = findTooMany(text) ?? findTooDeep(text);
  if (excess) throw failure(file, excess[1], text.slice(0, excess[0]).split('\n').length);
  const lineCounter = new LineCounter();
  const document = parseDocument(text, {
    lineCounter,
    merge: true,
    uniqueKeys: false,
    prettyErrors: false,
    logLevel: 'error',
  });
  const problemAt = (offset: number, message: string, severity: Problem['severity'] = 'error'): Problem => {
    const { line, col } = lineCounter.linePos(offset);
    return { severity, file, line, column: col, message };
  };

  // Report only the first syntax error, because later ones are usually caused by it.
  const [error] = document.errors;
  const problems = error ? [problemAt(error.pos[0], mendOf(error, text))] : [];
  const slips = findSlips(document, text, onRepeatedKey).map(([offset, message]) =>
    problemAt(offset, message),
  );
  if (slips.length + problems.length > 0) throw new PolicyError(slips.length > 0 ? slips : problems);

  let value: unknown;
  try {
    keepWordsAsWritten(document);
    value = document.toJS({ maxAliasCount: -1 });
  } catch (cause) {
    throw failure(file, `${messageOf(cause)}.`);
  }
  return {
    value,
    locate: ({ place, atKey, message, severity }) => {
      const prefix = place.length > 0 ? `${place.map(String).join('.')}: ` : '';
      return {
        ...problemAt(nodeAt(document, place, atKey)?.range?.[0] ?? 0, prefix + message, severity),
        place,
      };
    },
  };
}

/**
 * Turns the scalars in commands and environment variables back into the text that was typed, so that `0755`, `3.10` and
 * `true` are not read as numbers or booleans.
 */
function keepWordsAsWritten(document: Document): void {
  const anchors = new Map<string, unknown>();
  const targets = new Map<unknown, unknown>();
  // Resolve all aliases in one pass, because `Alias.resolve` walks the whole document on every call.
  visit(document, {
    Alias: (_, alias) => void targets.set(alias, anchors.get(alias.source)),
    Value: (_, node) => {
      if (node.anchor) anchors.set(node.anchor, node);
    },
  });
  const resolved = (node: unknown) => targets.get(node) ?? node;
  /** Returns a mapping's pairs, including those from `<<` merge keys. For a list, returns all its items' pairs. */
  const pairsIn = (written: unknown): [string, unknown][] => {
    const node = resolved(written);
    if (isSeq(node)) return node.items.flatMap(pairsIn);
    return (isMap(node) ? node.items : []).flatMap(({ key, value }) =>
      isScalar(key) && key.source === '<<' ? pairsIn(value) : [[String(key), value]],
    );
  };
  const keep = (written: unknown): void => {
    // Follow an alias only to a list. An anchored scalar may be needed as a number at the place that defines it.
    const node = isSeq(resolved(written)) ? resolved(written) : written;
    if (isSeq(node)) node.items.forEach(keep);
    if (isScalar(node) && typeof node.value !== 'string' && node.source) node.value = node.source;
  };
  const keepIn = (node: unknown): void => {
    for (const [name, value] of pairsIn(node)) {
      if (['run', 'script', 'steps', 'when'].includes(name)) keep(value);
      if (name === 'steps' || name === 'variants') keepIn(value);
      if (name === 'env') for (const [, each] of pairsIn(value)) keep(each);
    }
  };
  for (const [section, entries] of pairsIn(document.contents))
    if (section === 'tools' || section === 'servers') for (const [, entry] of pairsIn(entries)) keepIn(entry);
}

/** Returns the node at a YAML path. If the path does not exist, returns the key of its nearest existing ancestor. */
function nodeAt(document: Document, place: Place, atKey = false): Node | undefined {
  let node: unknown = document.contents;
  let key: unknown;
  for (const step of place) {
    const parent = isAlias(node) ? node.resolve(document) : node;
    const pair = isMap(parent) ? parent.items.find((each) => String(each.key) === String(step)) : undefined;
    const child: unknown = isSeq(parent) ? parent.items[Number(step)] : pair?.value;
    if (!pair && !child) return [key, node].find(isNode);
    [node, key] = [child, pair?.key];
  }
  return (atKey || isMap(node) ? [key, node] : [node, key]).find(isNode);
}
