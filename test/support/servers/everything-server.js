import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { ROOT } from '../../../scripts/setup/shell.js';
import { createTempDirectory } from '../fixtures.js';
import { startUpstream } from './upstreams.js';

const SERVER = join(ROOT, 'node_modules/@modelcontextprotocol/server-everything/dist/index.js');

/**
 * Starts the real `server-everything` behind a proxy that requires a bearer token. The server gets a Unix socket as
 * its port, because it would otherwise listen on every interface. `mode` is `streamableHttp` or `sse`.
 */
export async function startEverythingServer(mode, token) {
  let child, socketPath;
  const stop = async () => {
    if (child.kill('SIGKILL')) await once(child, 'exit');
  };
  const start = async () => {
    socketPath = join(createTempDirectory(), 'socket');
    child = spawn(process.execPath, [SERVER, mode], {
      env: { PORT: socketPath },
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    let stderr = '';
    child.stderr.on('data', (chunk) => (stderr += chunk));
    await expect.poll(() => stderr).toContain(socketPath);
  };
  onTestFinished(stop);
  await start();
  const proxy = await startUpstream(
    (incoming, response) => {
      const { method, url: path, headers } = incoming;
      if (headers.authorization !== `Bearer ${token}`) return response.writeHead(401).end();
      const forwarded = request({ socketPath, method, path, headers }, (serverResponse) => {
        response.writeHead(serverResponse.statusCode, serverResponse.headers).flushHeaders();
        serverResponse.on('error', () => response.destroy()).pipe(response);
      });
      incoming.pipe(forwarded.on('error', () => response.destroy()));
      response.on('close', () => forwarded.destroy());
    },
    { address: '127.0.0.1' },
  );
  return { ...proxy, url: proxy.url + (mode === 'sse' ? '/sse' : '/mcp'), start, stop };
}
