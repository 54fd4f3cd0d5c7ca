import type { Policy, Role } from '../policy.ts';
import { type PolicySecrets, mergeSecrets } from './reference-resolver.ts';

const cache = new WeakMap<Role, PolicySecrets>();

/**
 * Returns the secrets that are injected into a role's commands and local servers. Any code in the role's container can
 * already read them.
 */
export function getInjectedSecrets({
  policy: { commands, servers },
  role,
}: {
  policy: Policy;
  role: Role;
}): PolicySecrets {
  const listLocalServers = () =>
    role.serverTools.servers
      .flatMap((name) => servers.get(name) ?? [])
      .filter(({ kind }) => kind === 'local');
  const secrets =
    cache.get(role) ??
    mergeSecrets([...[...role.tools].flatMap((name) => commands.get(name) ?? []), ...listLocalServers()]);
  cache.set(role, secrets);
  return secrets;
}
