import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { KubernetesApi } from '../../../src/engines/kubernetes/kubernetes-api.ts';
import { createDirectoryWith } from '../files.js';

/** Starts a mock API server for this test, and returns the real client connected to it. */
export async function openMockKubernetesApi(context, handle) {
  return KubernetesApi.open(await startMockApiServer(context, handle));
}

/**
 * Starts a mock Kubernetes API server for this test, and returns the path of a kubeconfig for it. `handle` receives
 * each request's `path`, `kind`, `query` and `body`, and responds with `send`, `watch` or the raw `response`.
 */
export async function startMockApiServer(context, handle) {
  const server = createServer(async (request, response) => {
    const url = new URL(request.url, 'http://127.0.0.1');
    const send = (code, body, headers) =>
      response.writeHead(code, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
    const watch = () => {
      response.flushHeaders();
      return (type, object) => response.write(`${JSON.stringify({ type, object })}\n`);
    };
    const body = JSON.parse((await text(request)) || 'null');
    const query = Object.fromEntries(url.searchParams);
    handle({ path: url.pathname, kind: url.pathname.split('/')[5], query, body, send, watch, response });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  context.onTestFinished(() => server.close().closeAllConnections());
  const cluster = { server: `http://127.0.0.1:${server.address().port}`, 'insecure-skip-tls-verify': true };
  const config = {
    'current-context': 'test',
    clusters: [{ name: 'test', cluster }],
    users: [{ name: 'test', user: {} }],
    contexts: [{ name: 'test', context: { cluster: 'test', user: 'test' } }],
  };
  return join(createDirectoryWith({ config }), 'config');
}
