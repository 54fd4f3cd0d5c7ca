import type { V1Toleration } from '@kubernetes/client-node';

/** The operator's settings for the Pods and volumes of rooms. */
export interface KubernetesSettings {
  namespace: string;
  /** Warroom's own image, from which each Pod copies roomd. */
  runtimeImage: string;
  /** The image for sandboxes that do not name one. */
  baseImage: string | undefined;
  storageClass: string | undefined;
  /** The storage class for spaces. It must support ReadWriteMany. */
  spaceStorageClass?: string;
  /** The RuntimeClass for sandboxes that do not set `runtime`. */
  runtimeClass: string | undefined;
  nodeSelector: Record<string, string> | undefined;
  tolerations: V1Toleration[] | undefined;
  pullSecrets: string[];
  podAnnotations: Record<string, string> | undefined;
  /** The resources that the scheduler reserves for a Pod. Its limits are the sandbox's `cpus` and `memory`. */
  cpuRequest: number;
  memoryRequest: number;
  /** How long a Pod may wait for a node, or for another temporary problem to clear. */
  scheduleTimeoutMs: number;
  /** How long a Pod's whole start may take. */
  startTimeoutMs: number;
  /** Whether rooms may run even if the cluster does not isolate them from the network. */
  allowOpenNetwork: boolean;
  /** The ports that the gateway listens on, which a room must not be able to reach. */
  gatewayPorts: number[];
}
