/**
 * A policy has a base layer, optional tenant layers (`tenants/TENANT`) and optional room layers
 * (`tenants/TENANT/rooms/ROOM`). This module navigates those names, and merges a layer over its parent. It does no I/O.
 */
import type { PolicyDocument } from '../files/policy-document.ts';
import { BUILT_IN_TOOL_NAMES } from '../built-in-tools.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { UnlocatedProblem, Problem } from '../problems.ts';
import { DEFAULT_SANDBOX } from '../schema/policy-file.ts';

export const BASE_LAYER = 'base';

/** Returns the tenant's layer for a room's layer, the base for a tenant's layer, and `undefined` for the base. */
export function getParentLayer(layer: string): string | undefined {
  if (layer === BASE_LAYER) return undefined;
  const roomsIndex = layer.indexOf('/rooms/', 'tenants/'.length);
  return roomsIndex < 0 ? BASE_LAYER : layer.slice(0, roomsIndex);
}

/** Returns the names of a layer's ancestors, nearest first. */
export function listAncestorLayers(layer: string): string[] {
  const parent = getParentLayer(layer);
  return parent === undefined ? [] : [parent, ...listAncestorLayers(parent)];
}

/** Returns the tenant that a layer belongs to, or `undefined` for the base layer. */
export const getLayerTenant = (layer: string): string | undefined => layer.split('/', 2)[1];

const SECTIONS = [
  'sandboxes',
  'tools',
  'roles',
  'bundles',
  'routes',
  'repositories',
  'servers',
  'hooks',
  'skills',
  'capability_aliases',
  'guidance',
  'prompts',
  'resources',
  'toolDefaults',
  'mcp',
  'rooms',
  'limits',
] as const;
export type PolicySection = (typeof SECTIONS)[number];
type Sections = Required<PolicyDocument['value']>;
type SectionValue<Name extends PolicySection> = NonNullable<Sections[Name][keyof Sections[Name]]>;

/** A layer's parsed files, before they are merged. */
export interface Layer {
  name: string;
  documents: PolicyDocument[];
  includesBuiltInRoles?: boolean;
}

/** One named item of a policy section, such as a tool or a role, and where it was defined. */
export interface LayerEntry<Value = unknown> {
  value: Value;
  layer: string;
  document: PolicyDocument;
  /** The parent layer's entry with the same name, which this one replaces. */
  overrides?: LayerEntry<Value>;
}

/**
 * The entries of a layer merged with those of its ancestors. A section that the layer does not change is the same map
 * object as in the parent, so that results memoized on that map are reused.
 */
export type MergedEntries = {
  [Name in PolicySection]: ReadonlyMap<string, LayerEntry<SectionValue<Name>>>;
} & {
  /** The entries that a layer has removed, each as `SECTION NAME`. Inherited entries may still refer to them. */
  removed: ReadonlySet<string>;
};

/**
 * Merges a layer's documents over its parent. An entry replaces the parent's entry with the same name, and `null`
 * removes it. Errors and warnings are added to `problems`. The base layer has no parent, and inherits `builtInRoles`.
 */
export function mergeLayer(
  parent: MergedEntries | undefined,
  layer: string,
  documents: PolicyDocument[],
  problems: Problem[],
  builtInRoles?: MergedEntries['roles'],
): MergedEntries {
  const removed = new Set(parent?.removed);
  const mergeSection = (section: PolicySection): ReadonlyMap<string, LayerEntry> => {
    const inherited: ReadonlyMap<string, LayerEntry> =
      parent?.[section] ?? (section === 'roles' ? builtInRoles : undefined) ?? new Map();
    let entries: Map<string, LayerEntry> | undefined;
    const documentsByName = new Map<string, PolicyDocument>();
    for (const document of documents) {
      for (const [name, rawValue] of Object.entries<unknown>(document.value[section] ?? {})) {
        if (
          document.isOverridable &&
          documents.some((other) => other !== document && name in (other.value[section] ?? {}))
        )
          continue;
        const yamlPath = [section, name];
        const addProblem = (severity: UnlocatedProblem['severity'], message: string) =>
          problems.push(document.locate({ severity, yamlPath, message, atKey: true }));
        // The base layer has no sandbox to remove, so there an empty sandbox entry means "use the defaults".
        const value = rawValue ?? (!parent && section === 'sandboxes' ? DEFAULT_SANDBOX : undefined);
        const duplicate = documentsByName
          .get(name)
          ?.locate({ severity: 'error', yamlPath, message: '', atKey: true });
        documentsByName.set(name, document);
        entries ??= new Map(inherited);
        if (duplicate)
          addProblem(
            'error',
            `This is also in ${duplicate.file}:${duplicate.line}. Rename one, or override it in a layer.`,
          );
        else if (section === 'limits' && layer.includes('/rooms/'))
          addProblem('error', 'Limits apply to a whole tenant. Move this to the tenant’s layer.');
        else if (value !== undefined)
          entries.set(name, { value, layer, document, overrides: inherited.get(name) });
        // A broken role also removes the inherited role of that name, which may have more permissions.
        else if (document.isRoleDirectory) {
          entries.delete(name);
          removed.add(`${section} ${name}`);
        } else if (!parent && !inherited.has(name)) addProblem('error', 'This needs a value.');
        else if (section === 'sandboxes' && name === 'default')
          addProblem('error', 'The default sandbox cannot be removed. Give its settings, or leave this out.');
        else if (
          entries.delete(name) ||
          (section === 'tools' && BUILT_IN_TOOL_NAMES.some((each) => each === name))
        )
          removed.add(`${section} ${name}`);
        else
          addProblem(
            'warning',
            `No parent layer has this entry, so nothing is removed.${didYouMean(name, inherited.keys())}`,
          );
      }
    }
    return entries ?? inherited;
  };
  // The cast is safe: each map holds the values that the schema parsed for its section.
  return {
    ...Object.fromEntries(SECTIONS.map((section) => [section, mergeSection(section)])),
    removed,
  } as unknown as MergedEntries;
}

/** Returns the entry that a problem is about, or `undefined` if it is not about an entry. */
export function findEntryForProblem(
  merged: MergedEntries,
  { yamlPath: [section, name] }: UnlocatedProblem,
): LayerEntry | undefined {
  const knownSection = SECTIONS.find((each) => each === section);
  return knownSection && merged[knownSection].get(String(name));
}
