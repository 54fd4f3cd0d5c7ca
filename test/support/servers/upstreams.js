// Servers that play the role of external hosts. They listen on 127.0.0.2, because a room's requests to 127.0.0.1
// bypass the egress proxy and stay inside the room.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { createTempDirectory } from '../fixtures.js';
import { writeFiles } from '../files.js';

const ADDRESS = '127.0.0.2';

/** Creates a self-signed TLS certificate for these servers. */
export function createCertificate() {
  const [key, file] = ['key.pem', 'cert.pem'].map((name) => join(createTempDirectory(), name));
  // When npm uses a proxy, it verifies an IP address's certificate against the name localhost.
  const subject = ['-subj', '/CN=test', '-addext', `subjectAltName=IP:${ADDRESS},DNS:localhost`];
  execFileSync(
    'openssl',
    ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', key, '-out', file, ...subject],
    { stdio: 'pipe' },
  );
  return { key: readFileSync(key, 'utf8'), cert: readFileSync(file, 'utf8'), file };
}

/** Starts an HTTP or HTTPS server for the current test. `seen` records the requests that it receives. */
export async function startUpstream(handle, { tls, address = ADDRESS } = {}) {
  const seen = [];
  const server = (tls ? createSecureServer(tls) : createServer()).on('request', (request, response) => {
    seen.push({ method: request.method, url: request.url, headers: request.headers });
    handle(request, response);
  });
  await once(server.listen(0, address), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const { port } = server.address();
  return { seen, port, host: `${address}:${port}`, url: `http${tls ? 's' : ''}://${address}:${port}` };
}

/** Starts `git http-backend` with one repository at `/project.git`. If `password` is set, the server requires it. */
export async function startGitServer({ password, tls } = {}) {
  const [root, workTree] = [
    createTempDirectory(),
    writeFiles(createTempDirectory(), { 'README.md': 'A project.\n' }),
  ];
  const runGit = (directory, ...args) =>
    execFileSync(
      'git',
      ['-C', directory, '-c', 'user.name=Test', '-c', 'user.email=test@example.com', ...args],
      { encoding: 'utf8', stdio: 'pipe' },
    );
  runGit(workTree, 'init', '--initial-branch=main');
  runGit(workTree, 'add', '.');
  runGit(workTree, 'commit', '-m', 'Begin');
  runGit(root, 'clone', '--bare', workTree, 'project.git');

  const expectedAuthorization = `Basic ${Buffer.from(`bot:${password}`).toString('base64')}`;
  const server = await startUpstream(
    async (request, response) => {
      if (password && request.headers.authorization !== expectedAuthorization)
        return response.writeHead(401, { 'WWW-Authenticate': 'Basic realm="git"' }).end();
      const { pathname, search } = new URL(request.url, 'http://any');
      const backend = spawn('git', ['http-backend'], {
        env: {
          PATH: process.env.PATH,
          GIT_PROJECT_ROOT: root,
          GIT_HTTP_EXPORT_ALL: '1',
          GIT_PROTOCOL: request.headers['git-protocol'],
          REMOTE_USER: 'bot',
          REQUEST_METHOD: request.method,
          PATH_INFO: pathname,
          QUERY_STRING: search.slice(1),
          CONTENT_TYPE: request.headers['content-type'],
          HTTP_CONTENT_ENCODING: request.headers['content-encoding'],
        },
      });
      request.pipe(backend.stdin.on('error', () => {}));
      const cgiOutput = await buffer(backend.stdout);
      const headerEnd = cgiOutput.indexOf('\r\n\r\n');
      const { Status = '200', ...headers } = Object.fromEntries(
        cgiOutput
          .subarray(0, headerEnd)
          .toString()
          .split('\r\n')
          .map((line) => line.split(': ')),
      );
      response.writeHead(parseInt(Status), headers).end(cgiOutput.subarray(headerEnd + 4));
    },
    { tls },
  );
  return {
    ...server,
    repository: `${server.url}/project.git`,
    git: (...args) => runGit(join(root, 'project.git'), ...args),
  };
}
