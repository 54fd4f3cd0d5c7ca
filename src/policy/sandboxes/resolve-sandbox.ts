import { Refusal } from '../../errors.ts';
import { hashJson, sandboxFingerprint, withoutSpaces } from './fingerprint.ts';
import type { Policy, Role, Sandbox } from '../policy.ts';

const readOnlyVariants = new WeakMap<Sandbox, Sandbox>();
const sandboxesInUseCache = new WeakMap<object, Sandbox[]>();

/**
 * Returns the sandbox in which a role's call runs. A read-only role gets a read-only mount, whichever sandbox the
 * tool names.
 */
export function resolveSandbox(role: Role, command?: { sandbox?: Sandbox }): Sandbox {
  const sandbox = command?.sandbox ?? role.sandbox;
  return role.readOnly ? toReadOnly(sandbox) : sandbox;
}

function toReadOnly(sandbox: Sandbox): Sandbox {
  if (sandbox.workspace === 'read-only') return sandbox;
  // It is never kept warm, because a new workspace that cannot be written is of little use.
  const readOnlyVariant = readOnlyVariants.get(sandbox) ?? { ...sandbox, workspace: 'read-only', warm: 0 };
  readOnlyVariants.set(sandbox, readOnlyVariant);
  return readOnlyVariant;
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
    id: hashJson([tenant, kind, ...owners[kind]], 32),
    owner: owners[kind][0],
  }));
  return { ...sandbox, spaces, warm: 0 };
}

/** Returns whether a call under this policy can still reach a container with this fingerprint. */
export function isFingerprintInUse(policy: Policy, fingerprint: string): boolean {
  const allowsDynamicRoles = [...policy.roles.values()].some(({ tools }) => tools.has('role_create'));
  const variants = listSandboxesInUse(policy).flatMap((sandbox) =>
    allowsDynamicRoles ? [sandbox, toReadOnly(sandbox)] : sandbox,
  );
  return variants.some((sandbox) => sandboxFingerprint(sandbox) === withoutSpaces(fingerprint));
}

/**
 * Throws a `Refusal` if the role's workspace mount is read-only. Built-in tools that change the workspace call this.
 */
export function assertWritable(role: Role): void {
  if (resolveSandbox(role).workspace === 'read-only')
    throw new Refusal('read_only', `The workspace is read-only for the role "${role.name}".`);
}

export function listSandboxesInUse({ roles, commands, servers }: Policy): Sandbox[] {
  // Layers that change no role, tool or sandbox share the same `roles` map, so it serves as the cache key.
  const cached = sandboxesInUseCache.get(roles);
  if (cached) return cached;
  const listRoleSandboxes = (role: Role) => [
    ...[...role.tools].map((name) => resolveSandbox(role, commands.get(name))),
    ...role.serverTools.servers.flatMap((name) =>
      servers.get(name)?.kind === 'local' ? resolveSandbox(role, servers.get(name)) : [],
    ),
  ];
  const sandboxes = [...new Set([...roles.values()].flatMap(listRoleSandboxes))];
  sandboxesInUseCache.set(roles, sandboxes);
  return sandboxes;
}
