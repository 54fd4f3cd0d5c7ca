/** Tests behavior that is specific to the Kubernetes engine. It needs a cluster: see docs/internals/test-map.md. */
import { once } from 'node:events';
import { CoreV1Api, KubeConfig } from '@kubernetes/client-node';
import { expect, test } from 'vitest';
import { dialRoomd } from '../../src/engines/kubernetes/dial-roomd.ts';
import { buildObjectName } from '../../src/engines/kubernetes/manifests.ts';
import { ROOMD_PORT } from '../../src/wire/requests.ts';
import { createEngineHarness } from '../support/engines/engine-harness.js';
import { CLUSTER, ENGINES, randomId } from '../support/engines/engines.js';

async function openClusterHarness(context, settings) {
  const harness = await createEngineHarness(context, ENGINES.Kubernetes, settings);
  const config = new KubeConfig();
  config.loadFromFile(CLUSTER.kubeconfig);
  const getObjectRef = (id) => ({
    namespace: CLUSTER.namespace,
    name: buildObjectName(harness.instance, id),
  });
  return { ...harness, core: config.makeApiClient(CoreV1Api), getObjectRef };
}

test('an unschedulable Pod reports the scheduler’s reason, first as progress and then in the refusal', async (context) => {
  const { start } = await openClusterHarness(context, {
    nodeSelector: { 'no-such': 'label' },
    scheduleTimeoutMs: 20_000,
  });
  const progress = [];
  await expect(start({}, randomId(), { onProgress: (text) => progress.push(text) })).rejects.toMatchObject({
    code: 'room_start_failed',
    message: expect.stringMatching(/could not be scheduled within 20s.*selector/),
  });
  expect(progress.join()).toMatch(/Waiting for a node: .*selector/);
});

test('a volume that cannot be provisioned is reported as the cause of a failed start', async (context) => {
  const { start } = await openClusterHarness(context, {
    storageClass: 'no-such-class',
    scheduleTimeoutMs: 10_000,
  });
  await expect(start()).rejects.toThrow(/Its volume: .*no-such-class/);
});

test('a start that is stuck can be aborted', async (context) => {
  const { start } = await openClusterHarness(context, { nodeSelector: { 'no-such': 'label' } });
  const abort = new AbortController();
  const onProgress = () => abort.abort(new Error('the room was closed'));
  await expect(start({}, randomId(), { signal: abort.signal, onProgress })).rejects.toThrow(
    'the room was closed',
  );
});

test('the refusal for a nonexistent RuntimeClass names the class', async (context) => {
  const { start } = await openClusterHarness(context);
  await expect(start({ runtime: 'no-such-class' })).rejects.toMatchObject({
    code: 'room_start_failed',
    message: expect.stringContaining('no-such-class'),
  });
});

test('an evicted Pod has the exit reason "eviction"', async (context) => {
  const { engine, start, core, getObjectRef } = await openClusterHarness(context);
  const { metadata, session } = await start();
  const podRef = getObjectRef(metadata.id);
  await expect.poll(async () => (await core.readNamespacedPod(podRef)).status.phase).toBe('Running');
  await core.createNamespacedPodEviction({ ...podRef, body: { metadata: podRef } });
  await session.closed;
  expect(await engine.getExitReason(metadata.id)).toEqual({
    cause: 'eviction',
    reason: expect.stringContaining('Eviction API'),
  });
});

test('roomd accepts only its own key, which is stored in a Secret that is deleted with the Pod', async (context) => {
  const { engine, start, core, getObjectRef } = await openClusterHarness(context);
  const { metadata, session } = await start();
  const podRef = getObjectRef(metadata.id);
  const pod = await core.readNamespacedPod(podRef);
  const key = Buffer.from((await core.readNamespacedSecret(podRef)).data.key, 'base64').toString();
  expect(JSON.stringify(pod)).not.toContain(key);

  await expect(dialRoomd(pod.status.podIP, ROOMD_PORT, Buffer.alloc(32))).rejects.toThrow();
  expect((await session.sh('echo undisturbed')).stdout).toBe('undisturbed\n');
  const authenticatedSocket = await dialRoomd(pod.status.podIP, ROOMD_PORT, Buffer.from(key, 'hex'));
  await session.closed;
  await once(authenticatedSocket.destroy(), 'close');

  await engine.removeContainer(metadata.id);
  await expect.poll(() => core.readNamespacedSecret(podRef).catch(({ code }) => code)).toBe(404);
});
