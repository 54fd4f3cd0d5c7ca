import type { Policy, Role } from './policy.ts';
import { type Secrets, secretsOf } from './references.ts';

const known = new WeakMap<Role, Secrets>();

/** The secrets that a role's commands and local servers get, and that code in its container can read anyway. */
export function secretsHandedTo({
  policy: { commands, servers },
  role,
}: {
  policy: Policy;
  role: Role;
}): Secrets {
  const local = () =>
    role.serverTools.servers
      .flatMap((name) => servers.get(name) ?? [])
      .filter(({ kind }) => kind === 'local');
  const secrets =
    known.get(role) ??
    secretsOf([...[...role.tools].flatMap((name) => commands.get(name) ?? []), ...local()]);
  known.set(role, secrets);
  return secrets;
}
