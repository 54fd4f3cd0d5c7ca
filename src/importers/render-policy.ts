import { Document, isMap, isScalar, type Node, visit } from 'yaml';
import { isRecord } from '../util/json-values.ts';
import { type ConfigMapping, type ImportNote } from './policy-draft.ts';

/** A nested list or mapping is written on one line if its JSON is shorter than this. */
const MAX_INLINE_LENGTH = 100;

/**
 * Recursively removes keys whose values are `undefined` or empty. `keepEmptyValues` is set for the mappings `params`,
 * `arguments` and `roles`, in which an entry has meaning even when it is empty.
 */
function removeEmptyValues(value: unknown, keepEmptyValues = false): unknown {
  if (Array.isArray(value)) return value.map((child) => removeEmptyValues(child));
  if (!isRecord(value)) return value;
  const isEmpty = (child: unknown) =>
    typeof child === 'object' && child !== null && Object.keys(child).length === 0;
  const pairs = Object.entries(value).map(
    ([key, child]) =>
      [
        key,
        removeEmptyValues(child, !keepEmptyValues && ['params', 'arguments', 'roles'].includes(key)),
      ] as const,
  );
  // A parameter with no settings is still a parameter, and a role's empty `tools` list is kept too.
  return Object.fromEntries(
    pairs.filter(
      ([key, child]) =>
        child !== undefined &&
        (keepEmptyValues || !isEmpty(child) || (key === 'tools' && Array.isArray(child))),
    ),
  );
}

/** Renders a policy as YAML. Each note becomes a comment above the entry that it names, or else at the top. */
export function renderPolicy(policy: ConfigMapping, heading: string, notes: ImportNote[] = []): string {
  const document = new Document(removeEmptyValues(policy), { aliasDuplicateObjects: false });
  const inlineIfShort = (_: unknown, node: Node & { flow?: boolean }, path: readonly unknown[]) => {
    const json = JSON.stringify(node.toJSON());
    if (path.length > 5 && json.length < MAX_INLINE_LENGTH && !json.includes('\\n')) node.flow = true;
  };
  visit(document, {
    Seq: inlineIfShort,
    Map: (key, node, path) => (path.length > 7 ? inlineIfShort(key, node, path) : undefined),
  });

  const unplacedNotes = new Set(notes);
  for (const section of ['tools', 'prompts', 'resources', 'servers', 'roles']) {
    const entries: unknown = document.get(section);
    for (const { key } of isMap(entries) ? entries.items : []) {
      const entryNotes = [...unplacedNotes].filter(({ about }) => isScalar(key) && about === key.value);
      if (isScalar(key) && entryNotes.length > 0)
        key.commentBefore = entryNotes.map(({ text }) => ` ${text}`).join('\n');
      for (const note of entryNotes) unplacedNotes.delete(note);
    }
  }
  document.commentBefore = [heading, ...[...unplacedNotes].map((note) => `- ${formatImportNote(note)}`)]
    .map((line) => ` ${line}`)
    .join('\n');
  return document.toString({ lineWidth: 0, flowCollectionPadding: false });
}

export function formatImportNote({ about, text }: ImportNote): string {
  return about === undefined ? text : `${about}: ${text}`;
}
