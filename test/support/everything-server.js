import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';
import { tempFolder } from './fixtures.js';
import { upstream } from './upstreams.js';

const SERVER = join(ROOT, 'node_modules/@modelcontextprotocol/server-everything/dist/index.js');

/**
 * Starts the real `server-everything` behind a proxy that requires a bearer token. The server gets a Unix socket as
 * its port, because it would otherwise listen on every interface. `mode` is `streamableHttp` or `sse`.
 */
export async function everythingServer(mode, token) {
  let child, socketPath;
  const stop = async () => {
    if (child.kill('SIGKILL')) await once(child, 'exit');
  };
  const start = async () => {
    socketPath = join(tempFolder(), 'socket');
    child = spawn(process.execPath, [SERVER, mode], {
      env: { PORT: socketPath },
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    let said = '';
    child.stderr.on('data', (part) => (said += part));
    await expect.poll(() => said).toContain(socketPath);
  };
  onTestFinished(stop);
  await start();
  const front = await upstream(
    (asked, response) => {
      const { method, url: path, headers } = asked;
      if (headers.authorization !== `Bearer ${token}`) return response.writeHead(401).end();
      const onward = request({ socketPath, method, path, headers }, (answer) => {
        response.writeHead(answer.statusCode, answer.headers).flushHeaders();
        answer.on('error', () => response.destroy()).pipe(response);
      });
      asked.pipe(onward.on('error', () => response.destroy()));
      response.on('close', () => onward.destroy());
    },
    { address: '127.0.0.1' },
  );
  return { ...front, url: front.url + (mode === 'sse' ? '/sse' : '/mcp'), start, stop };
}
