import { execFile } from 'node:child_process';
import { z } from 'zod';
import type { Environment } from '../../../policy/references/environment.ts';
import { readClientConfig } from './client-config.ts';

/** The key under which `docker login` stores the credentials for Docker Hub. */
const DEFAULT_REGISTRY = 'https://index.docker.io/v1/';

const helperOutputSchema = z.object({ Username: z.string(), Secret: z.string() });

export type RegistryCredentials = { serveraddress: string } & (
  { username: string; password: string } | { identitytoken: string }
);

function parseRegistry(image: string): string {
  const [firstSegment = '', ...rest] = image.split('/');
  const namesRegistry = rest.length > 0 && (/[.:]/.test(firstSegment) || firstSegment === 'localhost');
  return namesRegistry && !/^(index\.)?docker\.io$/.test(firstSegment) ? firstSegment : DEFAULT_REGISTRY;
}

/**
 * Returns the credentials that `docker login` stored for an image's registry, or `undefined` if there are none.
 * The daemon itself stores no credentials, so each pull must send them.
 */
export async function findRegistryCredentials(
  image: string,
  env: Environment,
): Promise<RegistryCredentials | undefined> {
  const serveraddress = parseRegistry(image);
  const { auths = {}, credHelpers = {}, credsStore } = readClientConfig(env);
  const helper = credHelpers[serveraddress] ?? credsStore;
  const helperLogin = helper ? await runCredentialHelper(helper, serveraddress, env) : undefined;
  if (helperLogin?.Username === '<token>') return { serveraddress, identitytoken: helperLogin.Secret };
  if (helperLogin) return { serveraddress, username: helperLogin.Username, password: helperLogin.Secret };

  const { auth, identitytoken } = auths[serveraddress] ?? auths[`https://${serveraddress}`] ?? {};
  if (identitytoken) return { serveraddress, identitytoken };
  const [, username, password = ''] =
    /^([^:]*):(.*)$/s.exec(Buffer.from(auth ?? '', 'base64').toString()) ?? [];
  return username === undefined ? undefined : { serveraddress, username, password };
}

/**
 * Asks a credential helper for a registry's login. Returns `undefined` if the helper fails, which it does when it has
 * no entry for the registry. The pull can then still be tried without credentials.
 */
function runCredentialHelper(helper: string, registry: string, env: Environment) {
  return new Promise<string>((resolve, reject) => {
    const options = { env, timeout: 15_000 };
    const child = execFile(`docker-credential-${helper}`, ['get'], options, (error, stdout) =>
      error ? reject(new Error(error.message)) : resolve(stdout),
    );
    child.stdin?.on('error', () => {}).end(registry);
  })
    .then((output) => helperOutputSchema.parse(JSON.parse(output)))
    .catch(() => undefined);
}
