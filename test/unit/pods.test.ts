import { expect, test } from 'vitest';
import {
  buildWorkspaceVolumeClaim,
  buildPod,
  buildKeySecret,
} from '../../src/engines/kubernetes/manifests.ts';
import { getPodStartStatus } from '../../src/engines/kubernetes/pod-start.ts';
import { toPodView } from '../../src/engines/kubernetes/pod-view.ts';
import { ContainerGoneError } from '../../src/rooms/containers/container-gone-error.ts';
import { MIB } from '../support/fixtures.js';
import { findPodSecurityViolations, validateKubernetesObject } from '../support/kubernetes/validation.js';

const sandbox = {
  name: '_Odd.name-',
  image: 'python:3.12',
  cpus: 0.02,
  memory: 32 * MIB,
  pids: 9,
  disk: 5 * MIB,
  tmp: MIB,
  workspace: 'read-only',
};
const containerMetadata = {
  id: 'c1',
  workspace: 'w1',
  sandbox: sandbox.name,
  fingerprint: 'p',
  cpus: 0.02,
  memory: 32 * MIB,
  pooled: false,
};
const settings = {
  runtimeImage: 'warroom:1',
  storageClass: 'fast',
  runtimeClass: 'gvisor',
  nodeSelector: { pool: 'rooms' },
  tolerations: [{ key: 'rooms', operator: 'Exists' }],
  pullSecrets: ['pull'],
  cpuRequest: 0.05,
  memoryRequest: 64 * MIB,
  scheduleTimeoutMs: 60_000,
};
const pod = buildPod(
  { instance: 'i', volumeClaimUid: 'u', terminatingPodIds: ['c0'], selinuxLevel: 's0:c1,c2' },
  containerMetadata,
  sandbox,
  settings,
);

const volumeClaim = buildWorkspaceVolumeClaim('i', 'w1', sandbox.disk, settings);

test('a room’s Pod, volume claim and secret are valid Kubernetes objects', async () => {
  for (const object of [pod, volumeClaim, buildKeySecret(pod, Buffer.alloc(32))])
    await validateKubernetesObject(JSON.parse(JSON.stringify(object)));
});

test('a workspace’s volume claim has the configured storage class and size', () => {
  expect(volumeClaim.spec).toMatchObject({
    storageClassName: 'fast',
    resources: { requests: { storage: String(5 * MIB) } },
  });
});

test('a room’s Pod meets the restricted Pod Security Standard', () => {
  expect(findPodSecurityViolations(pod.spec)).toEqual([]);
});

test('a room’s Pod reflects the engine’s settings, its sandbox and its container’s metadata', () => {
  expect(pod.spec).toMatchObject({
    automountServiceAccountToken: false,
    enableServiceLinks: false,
    runtimeClassName: 'gvisor',
    nodeSelector: settings.nodeSelector,
    tolerations: settings.tolerations,
    imagePullSecrets: [{ name: 'pull' }],
  });
  const [{ resources, volumeMounts }] = pod.spec.containers;
  expect(resources.requests).toMatchObject(resources.limits);
  expect(volumeMounts.find(({ mountPath }) => mountPath === '/workspace').readOnly).toBe(true);
  expect(pod.metadata.labels).toMatchObject({ 'warroom.instance': 'i', 'warroom.sandbox': 'Odd.name' });
  expect(toPodView(pod).metadata).toEqual(containerMetadata);
});

const terminatedStatuses = (terminated) => [{ state: { terminated } }];
const waitingStatuses = (reason, message) => [
  { image: 'python:3.12', state: { waiting: { reason, message } } },
];
const disruptionConditions = (message) => [{ type: 'DisruptionTarget', status: 'True', message }];

test.for([
  [
    { phase: 'Failed', containerStatuses: terminatedStatuses({ reason: 'OOMKilled', exitCode: 137 }) },
    'out_of_memory',
    'memory limit of 32 MiB',
  ],
  [
    { phase: 'Failed', reason: 'Evicted', message: 'The node was low on resource: memory. ' },
    'lost',
    'evicted (The node was low on resource: memory)',
  ],
  [
    {
      conditions: disruptionConditions('preempting'),
      containerStatuses: terminatedStatuses({ exitCode: 137 }),
    },
    'lost',
    'evicted (preempting)',
  ],
  [
    { phase: 'Failed', containerStatuses: terminatedStatuses({ reason: 'Error', exitCode: 137 }) },
    'lost',
    'exit code 137',
  ],
  [
    {
      phase: 'Failed',
      containerStatuses: terminatedStatuses({ reason: 'ContainerStatusUnknown', exitCode: 137 }),
    },
    'lost',
    'was removed',
  ],
])('a Pod that has ended reports the cause: %j', ([status, expected, message]) => {
  expect(
    ContainerGoneError.fromExitReason(toPodView({ ...pod, status }).exitReason, containerMetadata.memory),
  ).toMatchObject({
    status: expected,
    message: expect.stringContaining(message),
  });
});

test('an OOM kill is the exit reason only if the Pod was not deleted first', () => {
  const metadata = { deletionTimestamp: '2026-01-01T00:00:11Z', deletionGracePeriodSeconds: 1 };
  const causeAt = (finishedAt) =>
    toPodView({
      metadata,
      status: { containerStatuses: terminatedStatuses({ reason: 'OOMKilled', finishedAt }) },
    }).exitReason.cause;
  expect(causeAt('2026-01-01T00:00:10Z')).toBe('memory');
  expect(causeAt(new Date('2026-01-01T00:00:11Z'))).toBe('removed');
});

test('an error that the kubelet retries fails the start only after the timeout', () => {
  const view = toPodView({
    ...pod,
    status: { containerStatuses: waitingStatuses('ErrImagePull', 'pull QPS exceeded') },
  });
  expect(getPodStartStatus(view, 'default', 1000, settings)).toEqual({
    progress: expect.stringContaining('QPS'),
  });
  expect(getPodStartStatus(view, 'default', 61_000, settings).failure.code).toBe('image_unavailable');
});

test('a Pod has not ended if a disruption was only announced or an init container has finished', () => {
  const status = {
    phase: 'Running',
    conditions: disruptionConditions('maybe'),
    initContainerStatuses: terminatedStatuses({ exitCode: 0 }),
  };
  expect(toPodView({ ...pod, status }).exitReason).toBeUndefined();
});

test.for([
  [
    { containerStatuses: waitingStatuses('ErrImagePull', 'not found') },
    'image_unavailable',
    'python:3.12: not found',
  ],
  [
    { containerStatuses: waitingStatuses('CreateContainerError', 'no such runtime') },
    'room_start_failed',
    'no such runtime',
  ],
  [{ containerStatuses: waitingStatuses('PreStartHookError', 'no CPUs') }, 'room_start_failed', 'no CPUs'],
  [
    { initContainerStatuses: terminatedStatuses({ exitCode: 1, message: 'Permission denied' }) },
    'room_start_failed',
    'exit code 1: Permission denied',
  ],
  [
    { conditions: [{ type: 'PodScheduled', status: 'False', message: 'Insufficient cpu' }] },
    'room_start_failed',
    'Insufficient cpu',
  ],
])('a Pod that cannot start reports the cause: %j', ([status, code, message]) => {
  expect(getPodStartStatus(toPodView({ ...pod, status }), 'default', 61_000, settings).failure).toMatchObject(
    {
      code,
      message: expect.stringContaining(message),
    },
  );
});
