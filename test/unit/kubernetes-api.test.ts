/** Tests the Kubernetes engine against a mock API server, for what a healthy cluster without SELinux never shows. */
import { expect, test } from 'vitest';
import { KubernetesEngine } from '../../src/engines/kubernetes/kubernetes-engine.ts';
import { Informer } from '../../src/engines/kubernetes/informer.ts';
import { openMockKubernetesApi } from '../support/kubernetes/mock-api-server.js';

/** The SELinux level that the first release assigns to the workspace `w1`. */
const W1_LEVEL = 's0:c197,c783';

const createPod = (workspace, level, { space, ...metadata } = {}) => ({
  metadata: { name: `old-${workspace}`, annotations: { 'warroom.workspace': workspace }, ...metadata },
  spec: {
    securityContext: { seLinuxOptions: { level } },
    volumes: space && [{ name: 'user', persistentVolumeClaim: { claimName: `warroom-i-space-${space}` } }],
  },
});

/**
 * Opens an engine on a mock API server. `startAndGetLevel` starts a Pod and returns its SELinux level. The Pod never
 * runs, and no watch reports it.
 */
async function openEngine(context, { pods = [], spaces = [] }) {
  const [levelsByPod, warnings, starts, stop] = [new Map(), [], [], new AbortController()];
  const toVolumeClaims = (names) =>
    names.map((name) => ({ metadata: { name: `warroom-i-${name}`, uid: 'u' } }));
  const api = await openMockKubernetesApi(context, ({ kind, query, body, send, watch }) => {
    if (query.watch) return watch();
    if (body && kind === 'pods')
      levelsByPod.set(body.metadata.name, body.spec.securityContext.seLinuxOptions.level);
    if (body) return send(201, body);
    const volumeClaims = query.labelSelector === 'warroom.space=i' ? spaces : ['w1', 'w2', 'w3'];
    send(200, {
      metadata: { resourceVersion: '1' },
      items: kind === 'pods' ? pods : toVolumeClaims(volumeClaims),
    });
  });
  const engine = await KubernetesEngine.open({
    api,
    instance: 'i',
    settings: { namespace: 'rooms', pullSecrets: [], allowOpenNetwork: true, startTimeoutMs: 600_000 },
    deriveKey: () => Buffer.alloc(32),
    warn: (message) => warnings.push(message),
  });
  context.onTestFinished(async () => {
    stop.abort();
    await Promise.allSettled(starts);
    engine.close();
  });
  const startAndGetLevel = (workspace, space) =>
    new Promise((resolve, reject) => {
      const metadata = { id: `c${starts.length}`, workspace, sandbox: 'default' };
      const sandbox = { name: 'default', spaces: space && [{ kind: 'user', id: space }] };
      const onProgress = () => resolve(levelsByPod.get(`warroom-i-${metadata.id}`));
      starts.push(engine.start(metadata, sandbox, { signal: stop.signal, onProgress }).catch(reject));
    });
  return { startAndGetLevel, warnings };
}

test('without spaces, each workspace keeps its own SELinux level', async (context) => {
  const { startAndGetLevel } = await openEngine(context, {});
  expect(await startAndGetLevel('w1')).toBe(W1_LEVEL);
  expect(await startAndGetLevel('w2')).not.toBe(W1_LEVEL);
});

test('rooms that share a space have the same SELinux level, even a room that mounts the space later', async (context) => {
  const { startAndGetLevel, warnings } = await openEngine(context, { spaces: ['space-a'] });
  const levels = [
    await startAndGetLevel('w1'),
    await startAndGetLevel('w2', 'a'),
    await startAndGetLevel('w1', 'a'),
  ];
  expect(levels).toEqual(Array(3).fill(expect.stringMatching(/^s0:c\d+,c\d+$/)));
  expect(new Set(levels).size).toBe(1);
  expect(warnings).toEqual([]);
});

test('creating the first space does not change the SELinux level of a room whose Pod is still starting', async (context) => {
  const { startAndGetLevel } = await openEngine(context, {});
  expect([await startAndGetLevel('w1'), await startAndGetLevel('w1', 'a')]).toEqual([W1_LEVEL, W1_LEVEL]);
  expect(await startAndGetLevel('w2')).toBe(await startAndGetLevel('w3', 'b'));
});

test('a running Pod pins its workspace’s SELinux level, a terminating Pod does not, and a conflict over a space logs a warning', async (context) => {
  const pods = [
    createPod('w1', 's0:c1,c600', { space: 'a' }),
    createPod('w2', 's0:c2,c600', { deletionTimestamp: '2026-01-01T00:00:00Z' }),
  ];
  const { startAndGetLevel, warnings } = await openEngine(context, { pods, spaces: ['space-a', 'space-b'] });
  expect([await startAndGetLevel('w1'), await startAndGetLevel('w1', 'a')]).toEqual([
    's0:c1,c600',
    's0:c1,c600',
  ]);
  const sharedLevel = await startAndGetLevel('w2', 'b');
  expect(warnings).toEqual([]);
  expect(await startAndGetLevel('w3', 'a')).toBe(sharedLevel);
  expect(warnings).toEqual([expect.stringContaining('warroom-i-space-a')]);
});

const readPod = (core, options) => core.readNamespacedPod({ namespace: 'rooms', name: 'a' }, options);

test.for([
  [429, {}, { 'retry-after': '0' }],
  [503, {}, { 'retry-after': '0' }],
  [409, { reason: 'Conflict' }],
  [403, { message: 'pods "a" is forbidden: status unknown for quota: warroom, resources: pods' }],
])('a request that gets %i %j is retried', async (refusal, context) => {
  const responses = [refusal, [200, { metadata: { name: 'a' } }]];
  const api = await openMockKubernetesApi(context, ({ send }) => send(...responses.shift()));
  expect((await api.request(readPod)).metadata.name).toBe('a');
});

test.for([
  [429, { 'retry-after': '60' }, 'engine_unavailable'],
  [503, {}, 'engine_unavailable'],
  [500, {}, 'engine_error'],
  [403, { 'retry-after': '0' }, 'engine_error'],
])(
  'a request that gets %i %j is not retried, and fails with %s',
  async ([status, headers, code], context) => {
    const responses = [
      [status, {}, headers],
      [200, {}],
    ];
    const api = await openMockKubernetesApi(context, ({ send }) => send(...responses.shift()));
    await expect(api.request(readPod)).rejects.toMatchObject({ code });
  },
);

test('a throttled watch resumes from its resource version, and only an expired watch lists again', async (context) => {
  const requests = [];
  const list = (resourceVersion, name) => ({
    metadata: { resourceVersion },
    items: [{ metadata: { name } }],
  });
  const script = [
    ({ send }) => send(200, list('1', 'first')),
    ({ watch, response }) => {
      watch()('ERROR', { code: 410 });
      response.end();
    },
    ({ send }) => send(200, list('5', 'second')),
    ({ send }) => send(429, {}, { 'retry-after': '1' }),
    ({ watch }) => watch()('ADDED', { metadata: { name: 'third', resourceVersion: '6' } }),
  ];
  const api = await openMockKubernetesApi(context, (request) => {
    requests.push(request.query.watch ? `watch ${request.query.resourceVersion}` : 'list');
    script.shift()(request);
  });
  const informer = new Informer(
    api,
    {
      path: '/api/v1/namespaces/rooms/pods',
      labelSelector: 'a=b',
      list: (page) =>
        api.request((core, options) => core.listNamespacedPod({ namespace: 'rooms', ...page }, options)),
      toView: ({ metadata }) => metadata.name,
    },
    1,
  );
  context.onTestFinished(() => informer.close());
  await informer.open();
  await informer.waitUntil('third', Boolean, 60_000);
  expect(requests).toEqual(['list', 'watch 1', 'list', 'watch 5', 'watch 5']);
  expect(informer.all()).toEqual(['second', 'third']);
});
