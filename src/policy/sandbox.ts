import { Refusal } from '../errors.ts';
import { digestOf, profileOf, withoutSpaces } from './fingerprint.ts';
import type { Policy, Role, Sandbox } from './policy.ts';

const readOnlyForms = new WeakMap<Sandbox, Sandbox>();
const inUse = new WeakMap<object, Sandbox[]>();

/**
 * Returns the sandbox in which a role's call runs. A read-only role gets a read-only mount, whichever sandbox the
 * tool names.
 */
export function sandboxFor(role: Role, command?: { sandbox?: Sandbox }): Sandbox {
  const sandbox = command?.sandbox ?? role.sandbox;
  return role.readOnly ? readOnlyFormOf(sandbox) : sandbox;
}

function readOnlyFormOf(sandbox: Sandbox): Sandbox {
  if (sandbox.workspace === 'read-only') return sandbox;
  // It is never kept warm, because a new workspace that cannot be written is of little use.
  const form = readOnlyForms.get(sandbox) ?? { ...sandbox, workspace: 'read-only', warm: 0 };
  readOnlyForms.set(sandbox, form);
  return form;
}

/** Adds the caller's spaces to a sandbox. Its container is then not shared with another user, or with another role. */
export function withSpaces(
  sandbox: Sandbox,
  { tenant, subject, role }: { tenant: string; subject: string; role: Role },
): Sandbox {
  if (role.spaces.length === 0) return sandbox;
  // `root` is included so that a dynamic role does not get the space of an earlier role with the same name.
  const owners = { user: [subject], role: [role.name, role.root] } as const;
  const spaces = role.spaces.map((kind) => ({
    kind,
    id: digestOf([tenant, kind, ...owners[kind]], 32),
    owner: owners[kind][0],
  }));
  return { ...sandbox, spaces, warm: 0 };
}

/** Returns whether a call under this policy can still reach a container with this fingerprint. */
export function isInUse(policy: Policy, profile: string): boolean {
  const makesRoles = [...policy.roles.values()].some(({ tools }) => tools.has('role_create'));
  const forms = sandboxesInUse(policy).flatMap((sandbox) =>
    makesRoles ? [sandbox, readOnlyFormOf(sandbox)] : sandbox,
  );
  return forms.some((sandbox) => profileOf(sandbox) === withoutSpaces(profile));
}

/**
 * Throws a `Refusal` if the role's workspace mount is read-only. Built-in tools that change the workspace call this.
 */
export function assertWritable(role: Role): void {
  if (sandboxFor(role).workspace === 'read-only')
    throw new Refusal('read_only', `The workspace is read-only for the role "${role.name}".`);
}

export function sandboxesInUse({ roles, commands, servers }: Policy): Sandbox[] {
  // Layers that change no role, tool or sandbox share the same `roles` map, so it serves as the cache key.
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
