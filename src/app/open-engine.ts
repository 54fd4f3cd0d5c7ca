import type { Engine } from '../engines/engine.ts';
import { getErrorMessage, Refusal, WarroomError } from '../errors.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { EngineName, ServeOptions } from './settings.ts';

/** This is high because Pod starts are spread over the cluster's nodes, and the gateway mostly waits for them. */
const MAX_STARTING_PODS = 64;

type StoreIdentitySource = Pick<Store, 'instance' | 'deriveKey'>;

/** An engine that is ready for use, with what the gateway needs to know about it. */
export interface ConnectedEngine {
  engine: Engine;
  url: string;
  /** How many containers the engine should start at once. */
  maxStarting: number;
  /** A warning about the engine's configuration, to log at startup. */
  warning: string | false;
  /**
   * Finds other Warroom stores that have workspaces in this engine. Docker has no such check, because its engine is
   * meant to be shared.
   */
  findOtherInstances?: () => Promise<string[]>;
}

type EngineOpener = (options: ServeOptions, store: StoreIdentitySource, log: Log) => Promise<ConnectedEngine>;

/** Each opener imports its engine lazily, because the Kubernetes client alone takes tens of megabytes of memory. */
const OPENERS: Record<EngineName, EngineOpener> = { docker: openDocker, kubernetes: openKubernetes };

/** Connects to the engine that `--engine` names. Throws a `WarroomError` if it cannot be used. */
export function openEngine(
  options: ServeOptions,
  store: StoreIdentitySource,
  log: Log,
): Promise<ConnectedEngine> {
  return OPENERS[options.engine](options, store, log);
}

async function openDocker(
  options: ServeOptions,
  store: StoreIdentitySource,
  log: Log,
): Promise<ConnectedEngine> {
  const { DockerApi } = await import('../engines/docker/client/docker-api.ts');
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
    warning:
      api.info.SwapLimit === false &&
      'the engine cannot limit swap: a room can pass its memory limit where the host has some',
  };
}

async function openKubernetes(
  options: ServeOptions,
  store: StoreIdentitySource,
  log: Log,
): Promise<ConnectedEngine> {
  const { KubernetesApi } = await import('../engines/kubernetes/kubernetes-api.ts');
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
      scheduleTimeoutMs: options.queueTimeout,
      startTimeoutMs: options.startTimeout,
    },
    deriveKey: (id) => store.deriveKey(`container ${id}`),
    warn: (message) => log.error(message),
  }).catch((error: unknown) => {
    const cause = getErrorMessage(error instanceof Refusal ? error.cause : error);
    throw new WarroomError(
      'engine_unavailable',
      `Cannot use the namespace ${namespace} at ${api.url}: ${cause}.`,
    );
  });
  return {
    engine,
    url: api.url,
    maxStarting: MAX_STARTING_PODS,
    findOtherInstances: () => findOtherInstances(api, namespace, store.instance),
    warning: allowOpenNetwork && 'rooms are served without checking that they are isolated from the network',
  };
}
