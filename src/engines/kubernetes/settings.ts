import type { V1Toleration } from '@kubernetes/client-node';

export interface KubernetesSettings {
  namespace: string;
  /** Warroom's own image, out of which each Pod copies roomd. */
  runtimeImage: string;
  /** For a sandbox that names none. */
  baseImage: string | undefined;
  storageClass: string | undefined;
  /** One whose volumes several nodes can mount. */
  spaceStorageClass?: string;
  /** For a sandbox that names no `runtime`. */
  runtimeClass: string | undefined;
  nodeSelector: Record<string, string> | undefined;
  tolerations: V1Toleration[] | undefined;
  pullSecrets: string[];
  podAnnotations: Record<string, string> | undefined;
  /** What the scheduler sets aside for a room. The sandbox's `cpus` and `memory` are its limits. */
  cpuRequest: number;
  memoryRequest: number;
  /** How long a Pod may go without a node, and how long its whole start may take. */
  scheduleMs: number;
  startMs: number;
  /** Rooms are served even where nothing keeps them off the network. */
  allowOpenNetwork: boolean;
  /** The gateway's own, which a room must not reach. */
  gatewayPorts: number[];
}
