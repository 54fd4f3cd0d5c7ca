import { Document, isMap, isScalar, type Node, visit } from 'yaml';
import { isRecord } from '../util/json-values.ts';
import { type Fields, type Note } from './draft.ts';

/** A nested list or mapping is written on one line if its JSON is shorter than this. */
const ONE_LINE = 100;

/**
 * Recursively removes keys whose values are `undefined` or empty. `keepEmptyValues` is set for the mappings `params`,
 * `arguments` and `roles`, in which an entry has meaning even when it is empty.
 */
function withoutEmpty(value: unknown, isEntry = false): unknown {
  if (Array.isArray(value)) return value.map((each) => withoutEmpty(each));
  if (!isRecord(value)) return value;
  const isEmpty = (each: unknown) =>
    typeof each === 'object' && each !== null && Object.keys(each).length === 0;
  const pairs = Object.entries(value).map(
    ([key, each]) =>
      [key, withoutEmpty(each, !isEntry && ['params', 'arguments', 'roles'].includes(key))] as const,
  );
  // A parameter with no settings is still a parameter, and a role's empty `tools` list is kept too.
  return Object.fromEntries(
    pairs.filter(
      ([key, each]) =>
        each !== undefined && (isEntry || !isEmpty(each) || (key === 'tools' && Array.isArray(each))),
    ),
  );
}

/** Renders a policy as YAML. Each note becomes a comment above the entry that it names, or else at the top. */
export function renderPolicy(policy: Fields, heading: string, notes: Note[] = []): string {
  const document = new Document(withoutEmpty(policy), { aliasDuplicateObjects: false });
  const shorten = (_: unknown, node: Node & { flow?: boolean }, path: readonly unknown[]) => {
    const json = JSON.stringify(node.toJSON());
    if (path.length > 5 && json.length < ONE_LINE && !json.includes('\\n')) node.flow = true;
  };
  visit(document, {
    Seq: shorten,
    Map: (key, node, path) => (path.length > 7 ? shorten(key, node, path) : undefined),
  });

  const general = new Set(notes);
  for (const section of ['tools', 'prompts', 'resources', 'servers', 'roles']) {
    const entries: unknown = document.get(section);
    for (const { key } of isMap(entries) ? entries.items : []) {
      const own = [...general].filter(({ about }) => isScalar(key) && about === key.value);
      if (isScalar(key) && own.length > 0) key.commentBefore = own.map(({ text }) => ` ${text}`).join('\n');
      for (const note of own) general.delete(note);
    }
  }
  document.commentBefore = [heading, ...[...general].map((note) => `- ${formatNote(note)}`)]
    .map((line) => ` ${line}`)
    .join('\n');
  return document.toString({ lineWidth: 0, flowCollectionPadding: false });
}

export function formatNote({ about, text }: Note): string {
  return about === undefined ? text : `${about}: ${text}`;
}
