import { compileCommand } from './command.ts';
import type { Environment } from './environment.ts';
import { grantedTools } from './grants.ts';
import { didYouMean } from './names.ts';
import type { Command, Limits, Policy, Role, Sandbox } from './policy.ts';
import type { Report } from './problems.ts';
import { formatSize } from './quantities.ts';
import { sandboxesInUse } from './sandbox.ts';
import { DEFAULT_SANDBOX, type PolicyFile, type SandboxEntry } from './schema.ts';

/** Where `limits.workspaces` is left out, a tenant may keep this many for each room that it may run. */
const WORKSPACES_PER_ROOM = 20;

/** Checks what the parts of a policy say about each other. The result is usable only if no error was reported. */
export function compile(file: PolicyFile, environment: Environment, report: Report): Policy {
  const sandboxes = new Map(
    Object.entries(file.sandboxes).map(([name, entry]) => [name, toSandbox(name, entry)]),
  );
  const fallback = sandboxes.get('default') ?? toSandbox('default', DEFAULT_SANDBOX);
  sandboxes.set('default', fallback);
  const findSandbox = (name: string | undefined, at: Report) => {
    if (name === undefined || sandboxes.has(name))
      return name === undefined ? undefined : sandboxes.get(name);
    const mend = didYouMean(name, sandboxes.keys()) || ' Add it under "sandboxes".';
    at.at('sandbox').error(`There is no sandbox "${name}".${mend}`);
    return undefined;
  };

  const commands = new Map<string, Command>();
  for (const [name, entry] of Object.entries(file.tools)) {
    const at = report.at('tools', name);
    commands.set(name, compileCommand(name, entry, findSandbox(entry.sandbox, at), environment, at));
  }

  const roles = new Map<string, Role>();
  for (const [name, entry] of Object.entries(file.roles)) {
    const at = report.at('roles', name);
    const sandbox = findSandbox(entry.sandbox, at) ?? fallback;
    const tools = grantedTools(entry, new Set(commands.keys()), at);
    const readOnly = entry.workspace === 'read-only';
    if (entry.workspace === 'read-write' && sandbox.workspace === 'read-only') {
      at.at('workspace').warn(`The sandbox "${sandbox.name}" is read-only, and a role cannot widen that.`);
    }
    roles.set(name, { name, description: entry.description, tools, sandbox, readOnly });
  }
  if (roles.size === 0)
    report.warn('No role is defined, so no token can call anything. Add one under "roles".');

  const { rooms, workspaces = rooms * WORKSPACES_PER_ROOM, cpus, memory } = file.limits;
  const limits = { ...file.limits, workspaces, cpus, memory };
  const policy = { commands, roles, limits, rooms: { idleMs: file.rooms.idle, retainMs: file.rooms.retain } };
  checkLimits(limits, sandboxesInUse(policy), report.at('limits'));
  return policy;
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
