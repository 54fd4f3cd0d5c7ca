/** Checks that need the whole compiled policy, and not just one entry. */
import type { Merged } from './layers.ts';
import type { Limits, Role, Sandbox } from './policy.ts';
import type { Report } from './problems.ts';
import { formatSize } from './quantities.ts';

/** Reports a tenant's CPU or memory limit that is too low for even one container of a sandbox. */
export function checkLimits(
  { cpus = Infinity, memory = Infinity }: Limits,
  sandboxes: Sandbox[],
  report: Report,
): void {
  for (const sandbox of new Map(sandboxes.map((each) => [each.name, each])).values()) {
    const tooSmall = (needs: string) =>
      `One container of the sandbox "${sandbox.name}" needs ${needs}. Raise this limit.`;
    if (sandbox.cpus > cpus) report.at('cpus').error(tooSmall(`${sandbox.cpus} CPUs`));
    if (sandbox.memory > memory) report.at('memory').error(tooSmall(formatSize(sandbox.memory)));
  }
}

/** Warns if the policy has no roles, or has prompts or resources that no role can use. */
export function warnOfTheUnreached(
  all: Pick<Role, 'prompts' | 'resources'>,
  roles: Role[],
  merged: Merged,
  report: Report,
): void {
  if (merged.roles.size === 0 && merged.removed.size === 0)
    return report.warn('No role is defined, so no token can call anything. Add one under "roles".');
  for (const section of ['prompts', 'resources'] as const) {
    for (const name of all[section].keys()) {
      const isQuoted =
        section === 'prompts'
          ? [...merged.roles.values()].some(({ value }) => value.prompt?.includes(`@prompt://${name}`))
          : [...merged.prompts.values()].some(({ value }) => value.attach.includes(name));
      if (isQuoted || roles.some((role) => role[section].has(name)) || merged.removed.size > 0) continue;
      report.at(section, name).warn(`No role can use this. Add it to a role’s "${section}".`);
    }
  }
}
