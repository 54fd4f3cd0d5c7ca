import type { Merged } from './layers.ts';
import { didYouMean } from './names.ts';
import type { Route, Sandbox } from './policy.ts';
import type { Report } from './problems.ts';
import { DEFAULT_SANDBOX, type SandboxEntry } from './schema/file.ts';
import type { RoleEntry } from './schema/role.ts';
import { recipeOf } from './images.ts';
import { network as networkSchema } from './schema/outside.ts';

export function roomRepositories(merged: Merged): string[] {
  return [merged.rooms.get('repositories')?.value].flat().filter((each) => typeof each === 'string');
}

export function repositoriesOf(
  role: RoleEntry,
  merged: Merged,
  routes: Map<string, Route>,
  report: Report,
): Route[] {
  checkNames(role.repositories, ['repositories'], merged, report.at('repositories'));
  const named = [...new Set([...roomRepositories(merged), ...role.repositories])].flatMap(
    (name) => routes.get(name) ?? [],
  );
  const pathOf = ({ repository }: Route) => repository?.path ?? '';
  if (new Set(named.map(pathOf)).size < named.length)
    report.error('Two of its repositories have one "path". Give each its own.');
  return named.sort((a, b) => pathOf(a).length - pathOf(b).length);
}

/** The entries of all sandboxes, each with the repositories that its roles and its room name. */
export function sandboxEntries(
  merged: Merged,
): { name: string; entry: SandboxEntry; repositories: string[] }[] {
  const entries = new Map([
    ['default', DEFAULT_SANDBOX],
    ...[...merged.sandboxes].map(([name, { value }]) => [name, value] as const),
  ]);
  const ofRoom = roomRepositories(merged);
  return [...entries].map(([name, entry]) => {
    const roles = [...merged.roles.values()].filter(({ value }) => (value.sandbox ?? 'default') === name);
    const named = roles.flatMap(({ value }) => [...ofRoom, ...value.repositories]);
    return { name, entry, repositories: [...new Set(named)].filter((each) => merged.repositories.has(each)) };
  });
}

export function toSandbox(name: string, entry: SandboxEntry, repositories: string[]): Sandbox {
  const { image, cpus, memory, pids, disk, tmp = Math.floor(memory / 4), warm, workspace, runtime } = entry;
  const written = entry.network ?? (repositories.length > 0 ? networkSchema.parse({}) : undefined);
  const network = written && { ...written, routes: [...new Set([...written.routes, ...repositories])] };
  const recipe = recipeOf(entry);
  return {
    name,
    image: recipe?.tag ?? image,
    recipe,
    cpus,
    memory,
    pids,
    disk,
    tmp,
    warm,
    workspace,
    runtime,
    network,
  };
}

/** Reports the names that no section of `sections` has, unless a layer has removed them. */
export function checkNames(
  names: string[],
  sections: ('routes' | 'repositories')[],
  merged: Merged,
  report: Report,
): void {
  const known = sections.flatMap((section) => [...merged[section].keys()]);
  names.forEach((name, index) => {
    if (known.includes(name) || sections.some((section) => merged.removed.has(`${section} ${name}`))) return;
    report
      .at(index)
      .error(`There is no "${name}" under "${sections.join('" or "')}".${didYouMean(name, known)}`);
  });
}
