import type { Entry, Merged } from '../layers.ts';
import { didYouMean } from '../names.ts';
import type { Report } from '../problems.ts';
import type { RoleEntry } from '../schema/role.ts';

const MAX_DEPTH = 16;

/**
 * Merges a role with its parent. Lists are concatenated, so that no `deny` is lost, and other keys are replaced. The
 * child's items come first, so that their indexes in error reports still match its file.
 */
function fork(parent: RoleEntry, child: RoleEntry): RoleEntry {
  const own = Object.entries(child).flatMap(([key, value]) => {
    const inherited: unknown = Reflect.get(parent, key);
    if (value === undefined) return [];
    return [
      [
        key,
        Array.isArray(value) && Array.isArray(inherited)
          ? [...new Set<unknown>([...value, ...(inherited as unknown[])])]
          : value,
      ] as const,
    ];
  });
  return { ...parent, ...Object.fromEntries(own) };
}

/** Returns the roles with their `extends` chains merged in. A role with a broken chain is reported and omitted. */
export function withParents(
  { roles, removed }: Merged,
  builtIn: Merged['roles'],
  report: Report,
): Merged['roles'] {
  const resolve = (
    name: string,
    entry: Entry<RoleEntry>,
    at: Report,
    seen: Entry[],
  ): RoleEntry | undefined => {
    const wanted = entry.value.extends;
    if (wanted === undefined) return entry.value;
    if (seen.includes(entry) || seen.length === MAX_DEPTH)
      return void at.error(`These roles extend each other in a circle, or over ${MAX_DEPTH} deep.`);
    const nearest = wanted === name ? entry.hides : roles.get(wanted);
    if (!nearest && removed.has(`roles ${wanted}`))
      return void at.warn(`The role "${wanted}" is broken or removed, so this one is left out too.`);
    const parent = nearest ?? builtIn.get(wanted);
    if (!parent)
      return void at.error(
        `There is no role "${wanted}" to extend.${didYouMean(
          wanted,
          [...roles.keys()].filter((each) => each !== name),
        )}`,
      );
    const inherited = resolve(wanted, parent, at, [...seen, entry]);
    return inherited && fork(inherited, entry.value);
  };
  return new Map(
    [...roles].flatMap(([name, entry]) => {
      const value = resolve(name, entry, report.at('roles', name, 'extends'), []);
      return value ? [[name, { ...entry, value }] as const] : [];
    }),
  );
}

/** Returns whether a role or an ancestor comes from a role directory. If so, its errors disable only that role. */
export function comesFromAFolder(merged: Merged, name: string, depth = 0): boolean {
  const { document, value } = merged.roles.get(name) ?? {};
  if (document?.standsAlone) return true;
  return (
    value?.extends !== undefined && depth < MAX_DEPTH && comesFromAFolder(merged, value.extends, depth + 1)
  );
}
