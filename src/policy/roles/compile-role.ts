import { resolveGrants, type Grantables } from './grants.ts';
import type { MergedEntries } from '../layers/layer.ts';
import type { Bundle, Role, UpstreamRoute, Sandbox, Skill } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import { resolveRoleRepositories } from '../sandboxes/compile-sandbox.ts';
import type { RoleEntry } from '../schema/role.ts';
import { SERVER_TOOL_SEPARATOR } from './server-grants.ts';
import { compileRoleProfile, listSkillResources } from './role-profile.ts';

/** What `compileRole` needs from the rest of the policy. */
export interface RoleCompileContext extends Grantables {
  merged: MergedEntries;
  bundles: ReadonlyMap<string, Bundle>;
  routes: Map<string, UpstreamRoute>;
  skills: ReadonlyMap<string, Skill>;
}

/** Compiles a role whose `extends` has already been merged in. Problems are added to `report` and not thrown. */
export function compileRole(
  name: string,
  entry: RoleEntry,
  sandbox: Sandbox,
  context: RoleCompileContext,
  report: ProblemReport,
): Role {
  const { description, workspace, spaces } = entry;
  if (workspace === 'read-write' && sandbox.workspace === 'read-only')
    report.at('workspace').warn(`The sandbox "${sandbox.name}" is read-only, and a role cannot widen that.`);
  const serverToolGlobs = entry.mcp_refs.flatMap((server, index) => {
    if (context.servers.has(server)) return `${server}${SERVER_TOOL_SEPARATOR}*`;
    if (!context.removed.has(`servers ${server}`))
      report.at('mcp_refs', index).warn(`There is no server "${server}".`);
    return [];
  });
  const grants = resolveGrants(
    { ...entry, tools: [...(entry.tools ?? []), ...serverToolGlobs] },
    context,
    report,
  );
  const profileFields = compileRoleProfile(entry, context, report);
  entry.quality_gates.forEach((gate, index) => {
    if (context.commands.has(gate) && grants.tools.has('room_run_gates') && !grants.tools.has(gate))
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
    repositories: resolveRoleRepositories(entry, context.merged, context.routes, report),
    readOnly: workspace === 'read-only',
    spaces: [...new Set(spaces)].sort(),
    ...grants,
    ...profileFields,
    resources: new Map([
      ...grants.resources,
      ...profileFields.skills
        .flatMap(listSkillResources)
        .map((skillResource) => [skillResource.uri, skillResource] as const),
    ]),
  };
}
