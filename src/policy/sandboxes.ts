import type { Merged } from './layers.ts';
import { didYouMean } from './names.ts';
import type { Route, Sandbox } from './policy.ts';
import type { Report } from './problems.ts';
import { DEFAULT_SANDBOX, type SandboxEntry } from './schema/file.ts';
import type { RoleEntry } from './schema/role.ts';
import { recipeOf } from './images.ts';
import { network as networkSchema } from './schema/outside.ts';

/** Returns the names in `rooms.repositories`, which apply to every role. */
export function roomRepositories(merged: Merged): string[] {
  return [merged.rooms.get('repositories')?.value].flat().filter((each) => typeof each === 'string');
}

/** Returns the repositories of a role and of its room, shortest path first. Reports unknown names and shared paths. */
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
    report.error('Two of this role’s repositories have the same "path". Give each a different one.');
  return named.sort((a, b) => pathOf(a).length - pathOf(b).length);
}

/** Returns the entry of every sandbox, including the default, with the repositories of the roles that run in it. */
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

/** Reports each name that is in none of `sections`, unless a layer has removed it. */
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
