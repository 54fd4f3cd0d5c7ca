/** Reads YAML or JSON as people save it, and remembers where each value stands. */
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

export interface Source {
  value: unknown;
  locate: (finding: Finding) => Problem;
}

function failure(file: string, message: string, line = 1): PolicyError {
  return new PolicyError([{ severity: 'error', file, line, column: 1, message }]);
}

export function decodeText(file: string, bytes: Buffer): string {
  // Without a byte-order mark, YAML tells UTF-16 by the zero half of its first character.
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
    return 'This line has a no-break space, which YAML takes for a letter. Type a plain space.';
  if (line.startsWith('```'))
    return 'This is Markdown’s fence around the policy. Remove it, and the one at the end.';
  return MENDS[code] ?? `${message}.`;
}

/** With `onRepeatedKey`, a key that appears twice is no error, and its last value counts. */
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

  // After one syntax error the rest are mostly its echoes.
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

/** In a command's words and variables, `0755`, `3.10` and `true` are text, and stay as they were typed. */
function keepWordsAsWritten(document: Document): void {
  const anchors = new Map<string, unknown>();
  const targets = new Map<unknown, unknown>();
  // An alias's own `resolve` walks the whole document each time.
  visit(document, {
    Alias: (_, alias) => void targets.set(alias, anchors.get(alias.source)),
    Value: (_, node) => void (node.anchor && anchors.set(node.anchor, node)),
  });
  const resolved = (node: unknown) => targets.get(node) ?? node;
  /** With those that merge keys bring, and of a list those of all its items. */
  const pairsIn = (written: unknown): [string, unknown][] => {
    const node = resolved(written);
    if (isSeq(node)) return node.items.flatMap(pairsIn);
    return (isMap(node) ? node.items : []).flatMap(({ key, value }) =>
      isScalar(key) && key.source === '<<' ? pairsIn(value) : [[String(key), value]],
    );
  };
  const keep = (written: unknown): void => {
    // A scalar's anchor may stand where it is a number.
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

/** The node at a place, or the key of the nearest one above it that exists. */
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
