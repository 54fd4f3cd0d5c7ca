import type { Engine } from '../engines/engine.ts';
import { messageOf, Refusal, WarroomError } from '../errors.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { EngineName, ServeOptions } from './settings.ts';

/** This is high because Pod starts are spread over the cluster's nodes, and the gateway mostly waits for them. */
const PODS_STARTING = 64;

type Identity = Pick<Store, 'instance' | 'keyFor'>;

/** An engine that is ready for use, with what the gateway needs to know about it. */
export interface OpenEngine {
  engine: Engine;
  url: string;
  /** How many containers the engine should start at once. */
  maxStarting: number;
  /** A warning about the engine's configuration, to log at startup. */
  caveat: string | false;
  /**
   * Finds other Warroom stores that have workspaces in this engine. Docker has no such check, because its engine is
   * meant to be shared.
   */
  findOtherInstances?: () => Promise<string[]>;
}

type EngineOpener = (options: ServeOptions, store: Identity, log: Log) => Promise<OpenEngine>;

/** Each opener imports its engine lazily, because the Kubernetes client alone takes tens of megabytes of memory. */
const OPENERS: Record<EngineName, EngineOpener> = { docker: openDocker, kubernetes: openKubernetes };

/** Connects to the engine that `--engine` names. Throws a `WarroomError` if it cannot be used. */
export function openEngine(options: ServeOptions, store: Identity, log: Log): Promise<OpenEngine> {
  return OPENERS[options.engine](options, store, log);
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
  const { roomsNamespace: namespace = '', allowOpenNetwork = false } = options;
  const engine = await KubernetesEngine.open({
    api,
    instance: store.instance,
    settings: {
      namespace,
      allowOpenNetwork,
      runtimeImage: options.runtimeImage ?? '',
      pullSecrets: options.pullSecrets ?? [],
      baseImage: options.baseImage,
      storageClass: options.storageClass,
      spaceStorageClass: options.spaceStorageClass,
      runtimeClass: options.runtimeClass,
      nodeSelector: options.nodeSelector,
      tolerations: options.tolerations,
      cpuRequest: options.cpuRequest,
      memoryRequest: options.memoryRequest,
      podAnnotations: options.podAnnotations,
      gatewayPorts: [options.port].filter(Boolean),
      scheduleMs: options.queueTimeout,
      startMs: options.startTimeout,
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
    caveat: allowOpenNetwork && 'rooms are served without checking that they are isolated from the network',
  };
}
