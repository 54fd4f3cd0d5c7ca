/** The labels on containers and volumes. These outlive the gateway, so every later release must still read them. */
import type { ContainerFacts } from './engine.ts';

/** Identifies the store that a container or volume belongs to. All replicas on one store share an instance id. */
export const INSTANCE = 'warroom.instance';
export const ID_LABEL = 'warroom.id';
export const WORKSPACE_LABEL = 'warroom.workspace';
/** Marks what all instances on an engine share: the support volumes, and the helper containers that fill them. */
export const SUPPORT = 'warroom.support';

export function labelsOf(instance: string, facts: ContainerFacts): Record<string, string> {
  return {
    [INSTANCE]: instance,
    [ID_LABEL]: facts.id,
    [WORKSPACE_LABEL]: facts.workspace,
    'warroom.sandbox': facts.sandbox,
    'warroom.profile': facts.profile,
    'warroom.cpus': String(facts.cpus),
    'warroom.memory': String(facts.memory),
    'warroom.pooled': String(facts.pooled),
  };
}

export function factsOf(labels: Record<string, string>): ContainerFacts {
  const label = (name: string) => labels[`warroom.${name}`] ?? '';
  return {
    id: label('id'),
    workspace: label('workspace'),
    sandbox: label('sandbox'),
    profile: label('profile'),
    cpus: Number(label('cpus')),
    memory: Number(label('memory')),
    pooled: label('pooled') === 'true',
  };
}
