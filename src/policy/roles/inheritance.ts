import type { LayerEntry, MergedEntries } from '../layers/layer.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { ProblemReport } from '../problems.ts';
import type { RoleEntry } from '../schema/role.ts';

const MAX_EXTENDS_DEPTH = 16;

/**
 * Merges a role with its parent. Lists are concatenated, so that no `deny` is lost, and other keys are replaced. The
 * child's items come first, so that their indexes in error reports still match its file.
 */
function mergeWithParent(parent: RoleEntry, child: RoleEntry): RoleEntry {
  const overrides = Object.entries(child).flatMap(([key, value]) => {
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
  return { ...parent, ...Object.fromEntries(overrides) };
}

/** Returns the roles with their `extends` chains merged in. A role with a broken chain is reported and omitted. */
export function resolveInheritance(
  { roles, removed }: MergedEntries,
  builtInRoles: MergedEntries['roles'],
  report: ProblemReport,
): MergedEntries['roles'] {
  const resolve = (
    name: string,
    entry: LayerEntry<RoleEntry>,
    extendsReport: ProblemReport,
    descendants: LayerEntry[],
  ): RoleEntry | undefined => {
    const parentName = entry.value.extends;
    if (parentName === undefined) return entry.value;
    if (descendants.includes(entry) || descendants.length === MAX_EXTENDS_DEPTH)
      return void extendsReport.error(
        `These roles extend each other in a circle, or over ${MAX_EXTENDS_DEPTH} deep.`,
      );
    const policyParent = parentName === name ? entry.overrides : roles.get(parentName);
    if (!policyParent && removed.has(`roles ${parentName}`))
      return void extendsReport.warn(
        `The role "${parentName}" is broken or removed, so this one is left out too.`,
      );
    const parent = policyParent ?? builtInRoles.get(parentName);
    if (!parent)
      return void extendsReport.error(
        `There is no role "${parentName}" to extend.${didYouMean(
          parentName,
          [...roles.keys()].filter((each) => each !== name),
        )}`,
      );
    const inherited = resolve(parentName, parent, extendsReport, [...descendants, entry]);
    return inherited && mergeWithParent(inherited, entry.value);
  };
  return new Map(
    [...roles].flatMap(([name, entry]) => {
      const value = resolve(name, entry, report.at('roles', name, 'extends'), []);
      return value ? [[name, { ...entry, value }] as const] : [];
    }),
  );
}

/** Returns whether a role or an ancestor comes from a role directory. If so, its errors disable only that role. */
export function isFromRoleDirectory(merged: MergedEntries, name: string, depth = 0): boolean {
  const { document, value } = merged.roles.get(name) ?? {};
  if (document?.isRoleDirectory) return true;
  return (
    value?.extends !== undefined &&
    depth < MAX_EXTENDS_DEPTH &&
    isFromRoleDirectory(merged, value.extends, depth + 1)
  );
}
