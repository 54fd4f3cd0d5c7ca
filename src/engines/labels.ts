/** The labels on containers and volumes. These outlive the gateway, so every later release must still read them. */
import type { ContainerMetadata } from './engine.ts';

/** Identifies the store that a container or volume belongs to. All replicas on one store share an instance id. */
export const INSTANCE_LABEL = 'warroom.instance';
export const ID_LABEL = 'warroom.id';
export const WORKSPACE_LABEL = 'warroom.workspace';
/** Marks what all instances on an engine share: the support volumes, and the helper containers that fill them. */
export const SUPPORT_LABEL = 'warroom.support';

export function metadataToLabels(instance: string, metadata: ContainerMetadata): Record<string, string> {
  return {
    [INSTANCE_LABEL]: instance,
    [ID_LABEL]: metadata.id,
    [WORKSPACE_LABEL]: metadata.workspace,
    'warroom.sandbox': metadata.sandbox,
    'warroom.profile': metadata.fingerprint,
    'warroom.cpus': String(metadata.cpus),
    'warroom.memory': String(metadata.memory),
    'warroom.pooled': String(metadata.pooled),
  };
}

export function labelsToMetadata(labels: Record<string, string>): ContainerMetadata {
  const readLabel = (name: string) => labels[`warroom.${name}`] ?? '';
  return {
    id: readLabel('id'),
    workspace: readLabel('workspace'),
    sandbox: readLabel('sandbox'),
    fingerprint: readLabel('profile'),
    cpus: Number(readLabel('cpus')),
    memory: Number(readLabel('memory')),
    pooled: readLabel('pooled') === 'true',
  };
}
