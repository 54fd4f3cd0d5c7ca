import type { Policy, Role } from './policy.ts';
import { type Secrets, secretsOf } from './references.ts';

const known = new WeakMap<Role, Secrets>();

/**
 * Returns the secrets that are injected into a role's commands and local servers. Any code in the role's container can
 * already read them.
 */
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
