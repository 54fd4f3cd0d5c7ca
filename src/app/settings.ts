import type { V1Toleration } from '@kubernetes/client-node';
import type { LogLevel } from '../telemetry/log.ts';

/** The default of `--data`. */
export const DEFAULT_DATA_DIRECTORY = '.warroom';

/** The values of `--engine`. After a name is added, the compiler points to each table that needs an entry for it. */
export const ENGINE_NAMES = ['docker', 'kubernetes'] as const;
export type EngineName = (typeof ENGINE_NAMES)[number];

/** The parsed flags of `warroom serve` that apply only to the Kubernetes engine. */
export interface KubernetesOptions {
  roomsNamespace?: string;
  runtimeImage?: string;
  baseImage?: string;
  storageClass?: string;
  spaceStorageClass?: string;
  runtimeClass?: string;
  nodeSelector?: Record<string, string>;
  tolerations?: V1Toleration[];
  podAnnotations?: Record<string, string>;
  pullSecrets?: string[];
  cpuRequest: number;
  memoryRequest: number;
  startTimeout: number;
  allowOpenNetwork?: boolean;
}

/** The parsed flags of `warroom serve`, each named after its flag. Durations are in milliseconds, and sizes in bytes. */
export interface ServeOptions extends KubernetesOptions {
  policy: string;
  host: string;
  port: number;
  metricsHost?: string;
  metricsPort: number;
  data: string;
  publicUrl?: string;
  allowedHosts?: string[];
  allowedOrigins?: string[];
  bodyLimit: number;
  issuer?: string;
  audience?: string;
  adminAudience?: string;
  jwksUrl?: string;
  tenantClaim?: string;
  roleClaim?: string;
  roomsClaim?: string;
  signingKey?: string;
  vaultKey?: string;
  database?: string;
  startEmpty?: boolean;
  peerHost?: string;
  peerPort: number;
  lease: number;
  engine: EngineName;
  nodeImage?: string;
  maxContainers: number;
  queueTimeout: number;
  reconcileInterval: number;
  drain: number;
  auditRetention: number;
  operationRetention: number;
  outputLimit: number;
  logLevel: LogLevel;
}
