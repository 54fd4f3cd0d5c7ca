/** What can be said only of a whole policy. */
import type { Merged } from './layers.ts';
import type { Limits, Role, Sandbox } from './policy.ts';
import type { Report } from './problems.ts';
import { formatSize } from './quantities.ts';

export function checkLimits(
  { cpus = Infinity, memory = Infinity }: Limits,
  sandboxes: Sandbox[],
  report: Report,
): void {
  for (const sandbox of new Map(sandboxes.map((each) => [each.name, each])).values()) {
    const tooSmall = (needs: string) =>
      `One container of the sandbox "${sandbox.name}" needs ${needs}. Raise this.`;
    if (sandbox.cpus > cpus) report.at('cpus').error(tooSmall(`${sandbox.cpus} CPUs`));
    if (sandbox.memory > memory) report.at('memory').error(tooSmall(formatSize(sandbox.memory)));
  }
}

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
      report.at(section, name).warn(`No role has this. Name it in a role’s "${section}".`);
    }
  }
}
