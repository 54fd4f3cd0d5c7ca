import type { MergedEntries } from '../layers/layer.ts';
import { didYouMean } from '../../util/message-text.ts';
import type { UpstreamRoute, Sandbox } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import { DEFAULT_SANDBOX, type SandboxEntry } from '../schema/policy-file.ts';
import type { RoleEntry } from '../schema/role.ts';
import { createImageRecipe } from './image-recipe.ts';
import { networkSchema } from '../schema/upstreams.ts';

/** Returns the names in `rooms.repositories`, which apply to every role. */
export function listRoomRepositories(merged: MergedEntries): string[] {
  return [merged.rooms.get('repositories')?.value].flat().filter((each) => typeof each === 'string');
}

/** Returns the repositories of a role and of its room, shortest path first. Reports unknown names and shared paths. */
export function resolveRoleRepositories(
  role: RoleEntry,
  merged: MergedEntries,
  routes: Map<string, UpstreamRoute>,
  report: ProblemReport,
): UpstreamRoute[] {
  reportUnknownNames(role.repositories, ['repositories'], merged, report.at('repositories'));
  const repositories = [...new Set([...listRoomRepositories(merged), ...role.repositories])].flatMap(
    (name) => routes.get(name) ?? [],
  );
  const getPath = ({ repository }: UpstreamRoute) => repository?.path ?? '';
  if (new Set(repositories.map(getPath)).size < repositories.length)
    report.error('Two of this role’s repositories have the same "path". Give each a different one.');
  return repositories.sort((a, b) => getPath(a).length - getPath(b).length);
}

/** Returns the entry of every sandbox, including the default, with the repositories of the roles that run in it. */
export function listSandboxEntries(
  merged: MergedEntries,
): { name: string; entry: SandboxEntry; repositories: string[] }[] {
  const entries = new Map([
    ['default', DEFAULT_SANDBOX],
    ...[...merged.sandboxes].map(([name, { value }]) => [name, value] as const),
  ]);
  const roomRepositoryNames = listRoomRepositories(merged);
  return [...entries].map(([name, entry]) => {
    const roles = [...merged.roles.values()].filter(({ value }) => (value.sandbox ?? 'default') === name);
    const repositoryNames = roles.flatMap(({ value }) => [...roomRepositoryNames, ...value.repositories]);
    return {
      name,
      entry,
      repositories: [...new Set(repositoryNames)].filter((each) => merged.repositories.has(each)),
    };
  });
}

export function compileSandbox(name: string, entry: SandboxEntry, repositories: string[]): Sandbox {
  const { image, cpus, memory, pids, disk, tmp = Math.floor(memory / 4), warm, workspace, runtime } = entry;
  const networkEntry = entry.network ?? (repositories.length > 0 ? networkSchema.parse({}) : undefined);
  const network = networkEntry && {
    ...networkEntry,
    routes: [...new Set([...networkEntry.routes, ...repositories])],
  };
  const recipe = createImageRecipe(entry);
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
export function reportUnknownNames(
  names: string[],
  sections: ('routes' | 'repositories')[],
  merged: MergedEntries,
  report: ProblemReport,
): void {
  const knownNames = sections.flatMap((section) => [...merged[section].keys()]);
  names.forEach((name, index) => {
    if (knownNames.includes(name) || sections.some((section) => merged.removed.has(`${section} ${name}`)))
      return;
    report
      .at(index)
      .error(`There is no "${name}" under "${sections.join('" or "')}".${didYouMean(name, knownNames)}`);
  });
}
