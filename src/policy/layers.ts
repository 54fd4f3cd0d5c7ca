/** Puts a layer's files together, and lays them over what is below. No I/O. */
import type { PolicyDocument } from './files/document.ts';
import { BUILT_INS } from './built-ins.ts';
import { didYouMean } from './names.ts';
import type { Finding, Problem } from './problems.ts';
import { DEFAULT_SANDBOX } from './schema/file.ts';

export const BASE = 'base';

/** The layer that one lies directly on: a room's is its tenant's, and a tenant's is the base. */
export function layerBelow(layer: string): string | undefined {
  if (layer === BASE) return undefined;
  const rooms = layer.indexOf('/rooms/', 'tenants/'.length);
  return rooms < 0 ? BASE : layer.slice(0, rooms);
}

/** All the layers that one lies on, the nearest first. */
export function layersBelow(layer: string): string[] {
  const below = layerBelow(layer);
  return below === undefined ? [] : [below, ...layersBelow(below)];
}

/** `undefined` for the base. */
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

export interface Layer {
  name: string;
  documents: PolicyDocument[];
  wantsBuiltInRoles?: boolean;
}

export interface Entry<Value = unknown> {
  value: Value;
  layer: string;
  document: PolicyDocument;
  /** The entry of this name in the layer below. */
  hides?: Entry<Value>;
}

/** A section that a layer leaves alone is the very map of the layer below, so what was made of it can be kept. */
export type Merged = { [Name in Section]: ReadonlyMap<string, Entry<ValueIn<Name>>> } & {
  /** `section name` of what a layer has removed. What lies below may still name it. */
  removed: ReadonlySet<string>;
};

/** `builtInRoles` lie below the base. */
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
        // With nothing below to remove, a sandbox with nothing under its name has the defaults.
        const value = written ?? (!below && section === 'sandboxes' ? DEFAULT_SANDBOX : undefined);
        const twin = own.get(name)?.locate({ severity: 'error', place, message: '', atKey: true });
        own.set(name, document);
        entries ??= new Map(inherited);
        if (twin)
          say('error', `This is also in ${twin.file}:${twin.line}. Rename one, or override it in a layer.`);
        else if (section === 'limits' && layer.includes('/rooms/'))
          say('error', 'Limits are a tenant’s. Move this to its layer.');
        else if (value !== undefined)
          entries.set(name, { value, layer, document, hides: inherited.get(name) });
        // A broken role must not leave the one below it in force, which may have more rights.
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
            `No layer below has this, so nothing is removed.${didYouMean(name, inherited.keys())}`,
          );
      }
    }
    return entries ?? inherited;
  };
  // The cast is safe: each map holds what the schema made of its section.
  return {
    ...Object.fromEntries(SECTIONS.map((section) => [section, merge(section)])),
    removed,
  } as unknown as Merged;
}

/** The entry that a finding is about, if it is about one. */
export function entryOf(merged: Merged, { place: [section, name] }: Finding): Entry | undefined {
  const known = SECTIONS.find((each) => each === section);
  return known && merged[known].get(String(name));
}
