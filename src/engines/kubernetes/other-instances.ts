import { getErrorMessage, Refusal, WarroomError } from '../../errors.ts';
import { INSTANCE_LABEL } from '../labels.ts';
import type { KubernetesApi } from './kubernetes-api.ts';

/** A sample is enough, because a single workspace proves that another store exists. */
const SAMPLE_SIZE = 50;

/** Returns the instance ids of other stores that have workspaces in the namespace. The list may be incomplete. */
export async function findOtherInstances(
  api: KubernetesApi,
  namespace: string,
  instance: string,
): Promise<string[]> {
  const query = {
    namespace,
    labelSelector: `${INSTANCE_LABEL},${INSTANCE_LABEL}!=${instance}`,
    limit: SAMPLE_SIZE,
  };
  const { items } = await api
    .request((core, options) => core.listNamespacedPersistentVolumeClaim(query, options))
    .catch((error: unknown) => {
      const cause = getErrorMessage(error instanceof Refusal ? error.cause : error);
      throw new WarroomError('engine_unavailable', `Cannot list the workspaces in ${namespace}: ${cause}.`);
    });
  const liveVolumeClaims = items.filter(({ metadata }) => !metadata?.deletionTimestamp);
  return [...new Set(liveVolumeClaims.flatMap(({ metadata }) => metadata?.labels?.[INSTANCE_LABEL] ?? []))];
}
