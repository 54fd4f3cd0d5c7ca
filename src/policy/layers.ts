/**
 * A policy has a base layer, optional tenant layers (`tenants/TENANT`) and optional room layers
 * (`tenants/TENANT/rooms/ROOM`). This module navigates those names, and merges a layer over its parent. It does no I/O.
 */
import type { PolicyDocument } from './files/document.ts';
import { BUILT_INS } from './built-ins.ts';
import { didYouMean } from './names.ts';
import type { Finding, Problem } from './problems.ts';
import { DEFAULT_SANDBOX } from './schema/file.ts';

export const BASE = 'base';

/** Returns the tenant's layer for a room's layer, the base for a tenant's layer, and `undefined` for the base. */
export function layerBelow(layer: string): string | undefined {
  if (layer === BASE) return undefined;
  const rooms = layer.indexOf('/rooms/', 'tenants/'.length);
  return rooms < 0 ? BASE : layer.slice(0, rooms);
}

/** Returns the names of a layer's ancestors, nearest first. */
export function layersBelow(layer: string): string[] {
  const below = layerBelow(layer);
  return below === undefined ? [] : [below, ...layersBelow(below)];
}

/** Returns the tenant that a layer belongs to, or `undefined` for the base layer. */
export const tenantOf = (layer: string): string | undefined => layer.split('/', 2)[1];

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
  'rooms',
  'limits',
] as const;
export type Section = (typeof SECTIONS)[number];
type Sections = Required<PolicyDocument['value']>;
type ValueIn<Name extends Section> = NonNullable<Sections[Name][keyof Sections[Name]]>;

/** A layer's parsed files, before they are merged. */
export interface Layer {
  name: string;
  documents: PolicyDocument[];
  wantsBuiltInRoles?: boolean;
}

/** One named item of a policy section, such as a tool or a role, and where it was defined. */
export interface Entry<Value = unknown> {
  value: Value;
  layer: string;
  document: PolicyDocument;
  /** The parent layer's entry with the same name, which this one replaces. */
  hides?: Entry<Value>;
}

/**
 * The entries of a layer merged with those of its ancestors. A section that the layer does not change is the same map
 * object as in the parent, so that results memoized on that map are reused.
 */
export type Merged = { [Name in Section]: ReadonlyMap<string, Entry<ValueIn<Name>>> } & {
  /** The entries that a layer has removed, each as `SECTION NAME`. Inherited entries may still refer to them. */
  removed: ReadonlySet<string>;
};

/**
 * Merges a layer's documents over its parent. An entry replaces the parent's entry with the same name, and `null`
 * removes it. Errors and warnings are added to `problems`. The base layer has no parent, and inherits `builtInRoles`.
 */
export function layOver(
  below: Merged | undefined,
  layer: string,
  documents: PolicyDocument[],
  problems: Problem[],
  builtInRoles?: Merged['roles'],
): Merged {
  const removed = new Set(below?.removed);
  const merge = (section: Section): ReadonlyMap<string, Entry> => {
    const inherited: ReadonlyMap<string, Entry> =
      below?.[section] ?? (section === 'roles' ? builtInRoles : undefined) ?? new Map();
    let entries: Map<string, Entry> | undefined;
    const own = new Map<string, PolicyDocument>();
    for (const document of documents) {
      for (const [name, written] of Object.entries<unknown>(document.value[section] ?? {})) {
        const place = [section, name];
        const say = (severity: Finding['severity'], message: string) =>
          problems.push(document.locate({ severity, place, message, atKey: true }));
        // The base layer has no sandbox to remove, so there an empty sandbox entry means "use the defaults".
        const value = written ?? (!below && section === 'sandboxes' ? DEFAULT_SANDBOX : undefined);
        const twin = own.get(name)?.locate({ severity: 'error', place, message: '', atKey: true });
        own.set(name, document);
        entries ??= new Map(inherited);
        if (twin)
          say('error', `This is also in ${twin.file}:${twin.line}. Rename one, or override it in a layer.`);
        else if (section === 'limits' && layer.includes('/rooms/'))
          say('error', 'Limits apply to a whole tenant. Move this to the tenant’s layer.');
        else if (value !== undefined)
          entries.set(name, { value, layer, document, hides: inherited.get(name) });
        // A broken role also removes the inherited role of that name, which may have more permissions.
        else if (document.standsAlone) {
          entries.delete(name);
          removed.add(`${section} ${name}`);
        } else if (!below && !inherited.has(name)) say('error', 'This needs a value.');
        else if (section === 'sandboxes' && name === 'default')
          say('error', 'The default sandbox cannot be removed. Give its settings, or leave this out.');
        else if (entries.delete(name) || (section === 'tools' && BUILT_INS.some((each) => each === name)))
          removed.add(`${section} ${name}`);
        else
          say(
            'warning',
            `No parent layer has this entry, so nothing is removed.${didYouMean(name, inherited.keys())}`,
          );
      }
    }
    return entries ?? inherited;
  };
  // The cast is safe: each map holds the values that the schema parsed for its section.
  return {
    ...Object.fromEntries(SECTIONS.map((section) => [section, merge(section)])),
    removed,
  } as unknown as Merged;
}

/** Returns the entry that a problem is about, or `undefined` if it is not about an entry. */
export function entryOf(merged: Merged, { place: [section, name] }: Finding): Entry | undefined {
  const known = SECTIONS.find((each) => each === section);
  return known && merged[known].get(String(name));
}
