/** Finds the daemon as the `docker` client does: from DOCKER_HOST, then the current context, then the usual sockets. */
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import type { DockerOptions } from 'dockerode';
import { z } from 'zod';
import { WarroomError } from '../../../errors.ts';
import type { Environment } from '../../../policy/references/environment.ts';
import { getDockerConfigDirectory, readClientConfig, readClientJsonFile } from './client-config.ts';

const SYSTEM_SOCKET = '/var/run/docker.sock';
/** The socket of the private daemon that `npm start` runs on a machine that has no other. */
const PRIVATE_SOCKET = '/run/warroom/docker.sock';

const contextFileSchema = z.object({ Endpoints: z.object({ docker: z.object({ Host: z.string() }) }) });

export interface DockerEndpoint {
  url: string;
  options: DockerOptions;
}

export async function findDockerEndpoint(env: Environment): Promise<DockerEndpoint> {
  const configDirectory = getDockerConfigDirectory(env);
  if (env.DOCKER_HOST) {
    const usesTls = env.DOCKER_TLS_VERIFY || env.DOCKER_CERT_PATH;
    return parseEndpoint(env.DOCKER_HOST, env, usesTls ? env.DOCKER_CERT_PATH || configDirectory : undefined);
  }

  const context = env.DOCKER_CONTEXT || readClientConfig(env).currentContext;
  if (context && context !== 'default') {
    const id = createHash('sha256').update(context).digest('hex');
    const file = join(configDirectory, 'contexts', 'meta', id, 'meta.json');
    if (!existsSync(file))
      throw new WarroomError('invalid_settings', `There is no Docker context "${context}".`);
    const tlsDirectory = join(configDirectory, 'contexts', 'tls', id, 'docker');
    return parseEndpoint(
      readClientJsonFile(file, contextFileSchema).Endpoints.docker.Host,
      env,
      existsSync(tlsDirectory) ? tlsDirectory : undefined,
    );
  }

  const rootlessSockets = env.XDG_RUNTIME_DIR ? [join(env.XDG_RUNTIME_DIR, 'docker.sock')] : [];
  for (const socket of [SYSTEM_SOCKET, ...rootlessSockets, PRIVATE_SOCKET]) {
    if (await isListening(socket)) return parseEndpoint(`unix://${socket}`, env);
  }
  return parseEndpoint(`unix://${SYSTEM_SOCKET}`, env);
}

function isListening(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    }).on('error', () => resolve(false));
  });
}

function parseEndpoint(url: string, env: Environment, tlsDirectory?: string): DockerEndpoint {
  // dockerode fills in every omitted option from DOCKER_HOST, so all of them are set explicitly.
  const defaults = { host: undefined, port: undefined, socketPath: undefined, protocol: 'http' as const };
  const path = /^(?:unix|npipe):\/\/(.+)$/.exec(url)?.[1];
  if (path) return { url, options: { ...defaults, socketPath: path } };

  const address = URL.parse(url.includes('://') ? url : `tcp://${url}`);
  if (!address?.hostname || !['tcp:', 'http:', 'https:', 'ssh:'].includes(address.protocol)) {
    throw new WarroomError(
      'invalid_settings',
      `"${url}" is not a valid Docker address. Use unix://PATH, tcp://HOST:PORT or ssh://USER@HOST.`,
    );
  }
  const { hostname: host, port, username, protocol } = address;
  if (protocol === 'ssh:') {
    const sshOptions = { agent: env.SSH_AUTH_SOCK };
    return { url, options: { ...defaults, protocol: 'ssh', host, port: port || 22, username, sshOptions } };
  }
  if (!tlsDirectory && protocol !== 'https:')
    return { url, options: { ...defaults, host, port: port || 2375 } };
  const readPem = (name: string) => {
    const file = tlsDirectory && join(tlsDirectory, `${name}.pem`);
    return file && existsSync(file) ? readFileSync(file) : undefined;
  };
  const tls = { ca: readPem('ca'), cert: readPem('cert'), key: readPem('key') };
  return { url, options: { ...defaults, protocol: 'https', host, port: port || 2376, ...tls } };
}
