import { createHash } from 'node:crypto';
import { Refusal } from '../errors.ts';
import type { Policy, Role, Sandbox } from './policy.ts';

const readOnlyForms = new WeakMap<Sandbox, Sandbox>();
const inUse = new WeakMap<object, Sandbox[]>();
const profiles = new WeakMap<Sandbox, string>();

/** Raised when roomd learns a request or gains a protection, so that no call goes to a container that an earlier release started. */
const ROOMD_REVISION = 4;

const digestOf = (value: unknown, length: number) =>
  createHash('sha256').update(JSON.stringify(value)).digest('hex').slice(0, length);

/** Where a role's call runs. A read-only role gets a read-only mount, whichever sandbox the tool names. */
export function sandboxFor(role: Role, command?: { sandbox?: Sandbox }): Sandbox {
  const sandbox = command?.sandbox ?? role.sandbox;
  return role.readOnly ? readOnlyFormOf(sandbox) : sandbox;
}

function readOnlyFormOf(sandbox: Sandbox): Sandbox {
  if (sandbox.workspace === 'read-only') return sandbox;
  // It is never warm: a new workspace that cannot be written is of little use.
  const form = readOnlyForms.get(sandbox) ?? { ...sandbox, workspace: 'read-only', warm: 0 };
  readOnlyForms.set(sandbox, form);
  return form;
}

/** The sandbox with the caller's spaces, which makes it a container that no other user, or no other role, shares. */
export function withSpaces(
  sandbox: Sandbox,
  { tenant, subject, role }: { tenant: string; subject: string; role: Role },
): Sandbox {
  if (role.spaces.length === 0) return sandbox;
  // A role that an agent has made must not get the space of one that had its name.
  const owners = { user: [subject], role: [role.name, role.root] } as const;
  const spaces = role.spaces.map((kind) => ({
    kind,
    id: digestOf([tenant, kind, ...owners[kind]], 32),
    owner: owners[kind][0],
  }));
  return { ...sandbox, spaces, warm: 0 };
}

/** Whether a call can still reach a container of this profile. */
export function isInUse(policy: Policy, profile: string): boolean {
  const makesRoles = [...policy.roles.values()].some(({ tools }) => tools.has('role_create'));
  const forms = sandboxesInUse(policy).flatMap((sandbox) =>
    makesRoles ? [sandbox, readOnlyFormOf(sandbox)] : sandbox,
  );
  return forms.some((sandbox) => profileOf(sandbox) === profile.split('@').at(-1));
}

/** Refuses a built-in tool that would change the workspace, for a role whose mount of it is read-only. */
export function assertWritable(role: Role): void {
  if (sandboxFor(role).workspace === 'read-only')
    throw new Refusal('read_only', `The workspace is read-only for the role "${role.name}".`);
}

export function sandboxesInUse({ roles, commands, servers }: Policy): Sandbox[] {
  // Layers share their roles where they leave them, their tools and their sandboxes alone.
  const known = inUse.get(roles);
  if (known) return known;
  const ofRole = (role: Role) => [
    ...[...role.tools].map((name) => sandboxFor(role, commands.get(name))),
    ...role.serverTools.servers.flatMap((name) =>
      servers.get(name)?.kind === 'local' ? sandboxFor(role, servers.get(name)) : [],
    ),
  ];
  const found = [...new Set([...roles.values()].flatMap(ofRole))];
  inUse.set(roles, found);
  return found;
}

/** Nothing for the profile of a sandbox without a network, and otherwise how it mounts the workspace. */
export function reachOf(profile: string): string | undefined {
  return profile.split('+')[1];
}

/** Equal for two sandboxes without a network whose containers are made alike, whatever their names. */
export function profileOf(sandbox: Sandbox): string {
  let profile = profiles.get(sandbox);
  if (!profile) {
    const { image, cpus, memory, pids, disk, tmp, workspace, runtime } = sandbox;
    // What a network allows is looked up by the sandbox's name at each connection, and so can change under a container.
    const name = sandbox.network && sandbox.name;
    const settings = {
      name,
      image,
      cpus,
      memory,
      pids,
      disk,
      tmp,
      workspace,
      runtime,
      ROOMD_REVISION,
    };
    profile =
      (sandbox.spaces ? `${digestOf(sandbox.spaces, 32)}@` : '') +
      digestOf(settings, 16) +
      (name ? `+${workspace}` : '');
    profiles.set(sandbox, profile);
  }
  return profile;
}
