/** Finds the daemon as the `docker` client does: from DOCKER_HOST, then the current context, then the usual sockets. */
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import type { DockerOptions } from 'dockerode';
import { z } from 'zod';
import { WarroomError } from '../../errors.ts';
import type { Environment } from '../../policy/environment.ts';
import { configFolder, readClientConfig, readDockerFile } from './config.ts';

const SYSTEM_SOCKET = '/var/run/docker.sock';
/** The socket of the private daemon that `npm start` runs on a machine that has no other. */
const PRIVATE_SOCKET = '/run/warroom/docker.sock';

const contextFile = z.object({ Endpoints: z.object({ docker: z.object({ Host: z.string() }) }) });

export interface Endpoint {
  url: string;
  options: DockerOptions;
}

export async function findEndpoint(env: Environment): Promise<Endpoint> {
  const folder = configFolder(env);
  if (env.DOCKER_HOST) {
    const usesTls = env.DOCKER_TLS_VERIFY || env.DOCKER_CERT_PATH;
    return endpointAt(env.DOCKER_HOST, env, usesTls ? env.DOCKER_CERT_PATH || folder : undefined);
  }

  const context = env.DOCKER_CONTEXT || readClientConfig(env).currentContext;
  if (context && context !== 'default') {
    const id = createHash('sha256').update(context).digest('hex');
    const file = join(folder, 'contexts', 'meta', id, 'meta.json');
    if (!existsSync(file))
      throw new WarroomError('invalid_settings', `There is no Docker context "${context}".`);
    const tls = join(folder, 'contexts', 'tls', id, 'docker');
    return endpointAt(
      readDockerFile(file, contextFile).Endpoints.docker.Host,
      env,
      existsSync(tls) ? tls : undefined,
    );
  }

  const rootless = env.XDG_RUNTIME_DIR ? [join(env.XDG_RUNTIME_DIR, 'docker.sock')] : [];
  for (const socket of [SYSTEM_SOCKET, ...rootless, PRIVATE_SOCKET]) {
    if (await listens(socket)) return endpointAt(`unix://${socket}`, env);
  }
  return endpointAt(`unix://${SYSTEM_SOCKET}`, env);
}

function listens(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    }).on('error', () => resolve(false));
  });
}

function endpointAt(url: string, env: Environment, tlsFolder?: string): Endpoint {
  // dockerode fills in every omitted option from DOCKER_HOST, so all of them are set explicitly.
  const unset = { host: undefined, port: undefined, socketPath: undefined, protocol: 'http' as const };
  const path = /^(?:unix|npipe):\/\/(.+)$/.exec(url)?.[1];
  if (path) return { url, options: { ...unset, socketPath: path } };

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
    return { url, options: { ...unset, protocol: 'ssh', host, port: port || 22, username, sshOptions } };
  }
  if (!tlsFolder && protocol !== 'https:') return { url, options: { ...unset, host, port: port || 2375 } };
  const pem = (name: string) => {
    const file = tlsFolder && join(tlsFolder, `${name}.pem`);
    return file && existsSync(file) ? readFileSync(file) : undefined;
  };
  const tls = { ca: pem('ca'), cert: pem('cert'), key: pem('key') };
  return { url, options: { ...unset, protocol: 'https', host, port: port || 2376, ...tls } };
}
