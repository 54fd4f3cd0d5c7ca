import type { Engine } from '../engines/engine.ts';
import { messageOf, Refusal, WarroomError } from '../errors.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { ServeOptions } from './serve-options.ts';

/** Starts are spread over the cluster's nodes, and mostly wait for them. */
const PODS_STARTING = 64;

type Identity = Pick<Store, 'instance' | 'keyFor'>;

export interface OpenEngine {
  engine: Engine;
  url: string;
  /** How many containers it should start at once. */
  maxStarting: number;
  /** What the operator should know of it. */
  caveat: string | false;
  /** Finds other stores that have workspaces here. A Docker engine is meant to be shared, so it has no such check. */
  findOtherInstances?: () => Promise<string[]>;
}

/** Loads only the client that is needed: the one for Kubernetes alone takes tens of megabytes. */
export function openEngine(options: ServeOptions, store: Identity, log: Log): Promise<OpenEngine> {
  return options.engine === 'docker' ? openDocker(options, store, log) : openKubernetes(options, store, log);
}

async function openDocker(options: ServeOptions, store: Identity, log: Log): Promise<OpenEngine> {
  const { DockerApi } = await import('../engines/docker/api.ts');
  const { DockerEngine } = await import('../engines/docker/docker-engine.ts');
  const api = await DockerApi.connect(process.env);
  return {
    engine: new DockerEngine(api, store.instance, {
      nodeImage: options.nodeImage,
      onNoHardLimits: (cause) =>
        log.info({ cause }, 'volumes get no hard limit: only the supervisor enforces disk quotas'),
    }),
    url: api.url,
    maxStarting: 2 * api.info.NCPU,
    caveat:
      api.info.SwapLimit === false &&
      'the engine cannot limit swap: a room can pass its memory limit where the host has some',
  };
}

async function openKubernetes(options: ServeOptions, store: Identity, log: Log): Promise<OpenEngine> {
  const { KubernetesApi } = await import('../engines/kubernetes/api.ts');
  const { KubernetesEngine } = await import('../engines/kubernetes/kubernetes-engine.ts');
  const { findOtherInstances } = await import('../engines/kubernetes/other-instances.ts');
  const api = KubernetesApi.open();
  const {
    roomsNamespace: namespace = '',
    runtimeImage = '',
    pullSecrets = [],
    allowOpenNetwork = false,
  } = options;
  const { baseImage, storageClass, runtimeClass, nodeSelector, tolerations, cpuRequest, memoryRequest } =
    options;
  const engine = await KubernetesEngine.open({
    api,
    instance: store.instance,
    settings: {
      ...{
        namespace,
        runtimeImage,
        baseImage,
        storageClass,
        spaceStorageClass: options.spaceStorageClass,
        runtimeClass,
        nodeSelector,
        tolerations,
        pullSecrets,
      },
      ...{
        cpuRequest,
        memoryRequest,
        allowOpenNetwork,
        podAnnotations: options.podAnnotations,
        gatewayPorts: [options.port].filter(Boolean),
        scheduleMs: options.queueTimeout,
        startMs: options.startTimeout,
      },
    },
    keyFor: (id) => store.keyFor(`container ${id}`),
    warn: (message) => log.error(message),
  }).catch((error: unknown) => {
    const cause = messageOf(error instanceof Refusal ? error.cause : error);
    throw new WarroomError(
      'engine_unavailable',
      `Cannot use the namespace ${namespace} at ${api.url}: ${cause}.`,
    );
  });
  return {
    engine,
    url: api.url,
    maxStarting: PODS_STARTING,
    findOtherInstances: () => findOtherInstances(api, namespace, store.instance),
    caveat: allowOpenNetwork && 'rooms are served without a check that they are off the network',
  };
}
