import { randomBytes } from 'node:crypto';
import { DockerApi } from '../../../src/engines/docker/client/docker-api.ts';
import { DockerEngine } from '../../../src/engines/docker/docker-engine.ts';
import { MIB } from '../../../src/util/quantities.ts';
import { BUSYBOX, connectDocker } from './docker.js';

const readTestSetting = (name, fallback) => process.env[`WARROOM_TEST_${name}`] || fallback;

/** The cluster for the contract tests, if one is configured. docs/internals/test-map.md lists its requirements. */
export const CLUSTER = readTestSetting('KUBECONFIG') && {
  kubeconfig: readTestSetting('KUBECONFIG'),
  namespace: readTestSetting('NAMESPACE', 'warroom-test'),
  runtimeImage: readTestSetting('RUNTIME_IMAGE', 'warroom:test'),
  image: readTestSetting('IMAGE', 'busybox:1.37'),
};

async function openKubernetes(instance, secret, settings) {
  const { KubernetesApi } = await import('../../../src/engines/kubernetes/kubernetes-api.ts');
  const { KubernetesEngine } = await import('../../../src/engines/kubernetes/kubernetes-engine.ts');
  const sizes = {
    cpuRequest: 0.01,
    memoryRequest: 32 * MIB,
    scheduleTimeoutMs: 120_000,
    startTimeoutMs: 170_000,
  };
  return KubernetesEngine.open({
    api: KubernetesApi.open(CLUSTER.kubeconfig),
    instance,
    settings: {
      ...CLUSTER,
      ...sizes,
      pullSecrets: [],
      allowOpenNetwork: true,
      gatewayPorts: [],
      ...settings,
    },
    deriveKey: (id) => Buffer.from(secret + id),
    warn() {},
  });
}

/**
 * The engines that the contract tests run against. `open` creates an engine for an instance id, as a gateway does.
 * `image` names an image that contains busybox. `missing`, if set, is the reason to skip the engine's tests.
 */
export const ENGINES = {
  Docker: {
    image: BUSYBOX,
    open: async (instance) => new DockerEngine(await DockerApi.connect(process.env), instance),
    kill: (instance, id) => connectDocker().getContainer(`warroom-${instance}-${id}`).kill(),
  },
  Kubernetes: {
    image: CLUSTER?.image,
    missing: !CLUSTER && 'it needs a cluster, named by WARROOM_TEST_KUBECONFIG',
    open: openKubernetes,
  },
};

export const randomId = () => randomBytes(8).toString('hex');
