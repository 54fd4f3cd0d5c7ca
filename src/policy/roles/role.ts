import { grantsOf, type Offer } from '../grants.ts';
import type { Merged } from '../layers.ts';
import type { Bundle, Role, Route, Sandbox, Skill } from '../policy.ts';
import type { Report } from '../problems.ts';
import { repositoriesOf } from '../sandboxes.ts';
import type { RoleEntry } from '../schema/role.ts';
import { SEPARATOR } from '../server-grants.ts';
import { compileProfile, resourcesOf } from './profile.ts';

/** What `compileRole` needs from the rest of the policy. */
export interface RoleSurroundings extends Offer {
  merged: Merged;
  bundles: ReadonlyMap<string, Bundle>;
  routes: Map<string, Route>;
  skills: ReadonlyMap<string, Skill>;
}

/** Compiles a role whose `extends` has already been merged in. Problems are added to `report` and not thrown. */
export function compileRole(
  name: string,
  entry: RoleEntry,
  sandbox: Sandbox,
  around: RoleSurroundings,
  report: Report,
): Role {
  const { description, workspace, spaces } = entry;
  if (workspace === 'read-write' && sandbox.workspace === 'read-only')
    report.at('workspace').warn(`The sandbox "${sandbox.name}" is read-only, and a role cannot widen that.`);
  const servers = entry.mcp_refs.flatMap((server, index) => {
    if (around.servers.has(server)) return `${server}${SEPARATOR}*`;
    if (!around.removed.has(`servers ${server}`))
      report.at('mcp_refs', index).warn(`There is no server "${server}".`);
    return [];
  });
  const grants = grantsOf({ ...entry, tools: [...(entry.tools ?? []), ...servers] }, around, report);
  const told = compileProfile(entry, around, report);
  entry.quality_gates.forEach((gate, index) => {
    if (around.commands.has(gate) && grants.tools.has('room_run_gates') && !grants.tools.has(gate))
      report.at('quality_gates', index).warn('The role does not have this tool, so the gate fails.');
  });
  for (const resource of grants.resources.values())
    if (
      'command' in resource &&
      !grants.tools.has(resource.command.name) &&
      entry.resources.includes(resource.name)
    )
      report
        .at('resources')
        .warn(`The role does not have ${resource.command.name}, so it cannot read "${resource.name}".`);
  return {
    name,
    description,
    sandbox,
    repositories: repositoriesOf(entry, around.merged, around.routes, report),
    readOnly: workspace === 'read-only',
    spaces: [...new Set(spaces)].sort(),
    ...grants,
    ...told,
    resources: new Map([
      ...grants.resources,
      ...told.skills.flatMap(resourcesOf).map((each) => [each.uri, each] as const),
    ]),
  };
}
