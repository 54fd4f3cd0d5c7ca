import { compileCommand } from './commands/command.ts';
import { compilePrompt, compileResource } from './content.ts';
import type { Environment } from './environment.ts';
import { compileBundle, grantsOf } from './grants.ts';
import type { Entry, Merged } from './layers.ts';
import { didYouMean } from './names.ts';
import type { Limits, Policy, Role, Sandbox } from './policy.ts';
import type { Report } from './problems.ts';
import { formatSize } from './quantities.ts';
import { sandboxesInUse } from './sandbox.ts';
import { DEFAULT_SANDBOX, type RoleEntry, type SandboxEntry } from './schema/file.ts';
import { DAY } from './schema/parts.ts';

/** Where `limits.workspaces` is left out, a tenant may keep this many for each room that it may run. */
const WORKSPACES_PER_ROOM = 20;

/** Checks what the parts of a policy say about each other. What layers have in common is compiled once. */
export class Compiler {
  readonly #made = new WeakMap<object, { from: unknown[]; value: unknown }[]>();
  readonly #fallback = toSandbox('default', DEFAULT_SANDBOX);

  constructor(private readonly environment: Environment) {}

  /** The result is usable only if no error was reported. */
  compile(merged: Merged, report: Report): Policy {
    const sandboxes = this.#each(merged.sandboxes, [], (name, { value }) => toSandbox(name, value));
    const findSandbox = (name: string | undefined, at: Report) => {
      const found =
        name === undefined
          ? undefined
          : (sandboxes.get(name) ?? (name === 'default' ? this.#fallback : undefined));
      if (found || name === undefined) return found;
      const mend = didYouMean(name, ['default', ...sandboxes.keys()]) || ' Add it under "sandboxes".';
      return void at.at('sandbox').error(`There is no sandbox "${name}".${mend}`);
    };
    const findGuidance = (name: string, at: Report) => {
      const text = merged.guidance.get(name)?.value;
      if (text === undefined && !merged.removed.has(`guidance ${name}`))
        at.error(
          `There is no guidance "${name}".${didYouMean(name, merged.guidance.keys()) || ' Add it under "guidance".'}`,
        );
      return text ?? [];
    };

    const commands = this.#each(merged.tools, [sandboxes, merged.guidance], (name, entry) => {
      const at = report.at('tools', name);
      const sandbox = findSandbox(entry.value.sandbox, at);
      const guidance = entry.value.guidance.flatMap((key, index) =>
        findGuidance(key, at.at('guidance', index)),
      );
      return this.#once(entry, [sandbox, ...guidance], () =>
        compileCommand(name, entry.value, { sandbox, guidance, environment: this.environment }, at),
      );
    });
    const prompts = this.#each(merged.prompts, [], (name, entry) =>
      compilePrompt(name, entry, report.at('prompts', name)),
    );
    const resources = this.#each(merged.resources, [], (name, entry) =>
      compileResource(name, entry, report.at('resources', name)),
    );
    const offer = { commands, prompts, resources, removed: merged.removed };
    const bundles = this.#each(merged.bundles, [commands], (name, { value }) =>
      compileBundle(name, value, offer, report.at('bundles', name)),
    );

    const toRole = (name: string, { value }: Entry<RoleEntry>): Role => {
      const at = report.at('roles', name);
      const sandbox = findSandbox(value.sandbox ?? 'default', at) ?? this.#fallback;
      if (value.workspace === 'read-write' && sandbox.workspace === 'read-only')
        at.at('workspace').warn(`The sandbox "${sandbox.name}" is read-only, and a role cannot widen that.`);
      const { description, workspace } = value;
      return {
        name,
        description,
        sandbox,
        readOnly: workspace === 'read-only',
        ...grantsOf(value, { ...offer, bundles }, at),
      };
    };
    const roles = this.#each(merged.roles, [sandboxes, commands, bundles, prompts, resources], toRole);

    const { idle = 900_000, retain = 7 * DAY } = valuesOf(merged.rooms);
    const { rooms = 50, concurrentCalls = 32, callsPerMinute = 6000, ...more } = valuesOf(merged.limits);
    const { workspaces = rooms * WORKSPACES_PER_ROOM, cpus, memory } = more;
    const limits = { rooms, workspaces, concurrentCalls, callsPerMinute, cpus, memory };
    const originOf: Policy['originOf'] = (section, name) => {
      const entry = merged[section].get(name);
      const { file, line } =
        entry?.document.locate({ severity: 'warning', place: [section, name], message: '', atKey: true }) ??
        {};
      return entry && { layer: entry.layer, file: `${file}:${line}` };
    };
    const policy = { commands, roles, limits, rooms: { idleMs: idle, retainMs: retain }, originOf };
    checkLimits(limits, sandboxesInUse(policy), report.at('limits'));
    warnOfTheUnreached({ prompts, resources }, [...roles.values()], merged, report);
    return policy;
  }

  #each<Value, Made>(
    entries: ReadonlyMap<string, Entry<Value>>,
    from: unknown[],
    make: (name: string, entry: Entry<Value>) => Made,
  ): Map<string, Made> {
    return this.#once(entries, from, () => {
      const made = (name: string, entry: Entry<Value>) =>
        from.length > 0 ? make(name, entry) : this.#once(entry, [], () => make(name, entry));
      return new Map([...entries].map(([name, entry]) => [name, made(name, entry)]));
    });
  }

  /** What was made of `subject` before, provided that it was from the same things. */
  #once<Made>(subject: object, from: unknown[], make: () => Made): Made {
    const versions = this.#made.get(subject) ?? [];
    let version = versions.find(
      (each) => each.from.length === from.length && each.from.every((one, at) => one === from[at]),
    );
    if (!version) this.#made.set(subject, [...versions, (version = { from, value: make() })]);
    // The cast is safe: one subject is always made into one kind of thing.
    return version.value as Made;
  }
}

function valuesOf(entries: ReadonlyMap<string, Entry<number>>): Record<string, number | undefined> {
  return Object.fromEntries([...entries].map(([name, { value }]) => [name, value]));
}

function toSandbox(name: string, entry: SandboxEntry): Sandbox {
  const { image, cpus, memory, pids, disk, tmp = Math.floor(memory / 4), warm, workspace, runtime } = entry;
  return { name, image, cpus, memory, pids, disk, tmp, warm, workspace, runtime };
}

function checkLimits(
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

function warnOfTheUnreached(
  all: Pick<Role, 'prompts' | 'resources'>,
  roles: Role[],
  merged: Merged,
  report: Report,
): void {
  if (roles.length === 0 && merged.removed.size === 0)
    return report.warn('No role is defined, so no token can call anything. Add one under "roles".');
  for (const section of ['prompts', 'resources'] as const) {
    for (const name of all[section].keys()) {
      if (roles.some((role) => role[section].has(name)) || merged.removed.size > 0) continue;
      report.at(section, name).warn(`No role has this. Name it in a role’s "${section}".`);
    }
  }
}
