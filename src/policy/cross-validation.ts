/** Checks that need the whole compiled policy, and not just one entry. */
import type { MergedEntries } from './layers/layer.ts';
import type { TenantLimits, Role, Sandbox } from './policy.ts';
import type { ProblemReport } from './problems.ts';
import { formatSize } from '../util/quantities.ts';

/** Reports a tenant's CPU or memory limit that is too low for even one container of a sandbox. */
export function reportInsufficientLimits(
  { cpus = Infinity, memory = Infinity }: TenantLimits,
  sandboxes: Sandbox[],
  report: ProblemReport,
): void {
  for (const sandbox of new Map(sandboxes.map((each) => [each.name, each])).values()) {
    const describeShortfall = (requirement: string) =>
      `One container of the sandbox "${sandbox.name}" needs ${requirement}. Raise this limit.`;
    if (sandbox.cpus > cpus) report.at('cpus').error(describeShortfall(`${sandbox.cpus} CPUs`));
    if (sandbox.memory > memory) report.at('memory').error(describeShortfall(formatSize(sandbox.memory)));
  }
}

/** Warns if the policy has no roles, or has prompts or resources that no role can use. */
export function warnAboutUnreachableEntries(
  content: Pick<Role, 'prompts' | 'resources'>,
  roles: Role[],
  merged: MergedEntries,
  report: ProblemReport,
): void {
  if (merged.roles.size === 0 && merged.removed.size === 0)
    return report.warn('No role is defined, so no token can call anything. Add one under "roles".');
  for (const section of ['prompts', 'resources'] as const) {
    for (const name of content[section].keys()) {
      const isReferenced =
        section === 'prompts'
          ? [...merged.roles.values()].some(({ value }) => value.prompt?.includes(`@prompt://${name}`))
          : [...merged.prompts.values()].some(({ value }) => value.attach.includes(name));
      if (isReferenced || roles.some((role) => role[section].has(name)) || merged.removed.size > 0) continue;
      report.at(section, name).warn(`No role can use this. Add it to a role’s "${section}".`);
    }
  }
}
