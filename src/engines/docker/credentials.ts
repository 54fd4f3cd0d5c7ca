import { execFile } from 'node:child_process';
import { z } from 'zod';
import type { Environment } from '../../policy/environment.ts';
import { readClientConfig } from './config.ts';

/** The key under which `docker login` stores the credentials for Docker Hub. */
const DEFAULT_REGISTRY = 'https://index.docker.io/v1/';

const helperAnswer = z.object({ Username: z.string(), Secret: z.string() });

export type Credentials = { serveraddress: string } & (
  { username: string; password: string } | { identitytoken: string }
);

function registryOf(image: string): string {
  const [first = '', ...rest] = image.split('/');
  const named = rest.length > 0 && (/[.:]/.test(first) || first === 'localhost');
  return named && !/^(index\.)?docker\.io$/.test(first) ? first : DEFAULT_REGISTRY;
}

/**
 * Returns the credentials that `docker login` stored for an image's registry, or `undefined` if there are none.
 * The daemon itself stores no credentials, so each pull must send them.
 */
export async function credentialsFor(image: string, env: Environment): Promise<Credentials | undefined> {
  const serveraddress = registryOf(image);
  const { auths = {}, credHelpers = {}, credsStore } = readClientConfig(env);
  const helper = credHelpers[serveraddress] ?? credsStore;
  const helped = helper ? await askHelper(helper, serveraddress, env) : undefined;
  if (helped?.Username === '<token>') return { serveraddress, identitytoken: helped.Secret };
  if (helped) return { serveraddress, username: helped.Username, password: helped.Secret };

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
function askHelper(helper: string, registry: string, env: Environment) {
  return new Promise<string>((resolve, reject) => {
    const options = { env, timeout: 15_000 };
    const child = execFile(`docker-credential-${helper}`, ['get'], options, (error, stdout) =>
      error ? reject(new Error(error.message)) : resolve(stdout),
    );
    child.stdin?.on('error', () => {}).end(registry);
  })
    .then((answer) => helperAnswer.parse(JSON.parse(answer)))
    .catch(() => undefined);
}
