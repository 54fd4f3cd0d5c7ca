import { messageOf, Refusal, WarroomError } from '../../errors.ts';
import { INSTANCE } from '../labels.ts';
import type { KubernetesApi } from './api.ts';

/** A sample is enough, because a single workspace proves that another store exists. */
const SAMPLE = 50;

/** Returns the instance ids of other stores that have workspaces in the namespace. The list may be incomplete. */
export async function findOtherInstances(
  api: KubernetesApi,
  namespace: string,
  instance: string,
): Promise<string[]> {
  const query = { namespace, labelSelector: `${INSTANCE},${INSTANCE}!=${instance}`, limit: SAMPLE };
  const { items } = await api
    .ask((core, options) => core.listNamespacedPersistentVolumeClaim(query, options))
    .catch((error: unknown) => {
      const cause = messageOf(error instanceof Refusal ? error.cause : error);
      throw new WarroomError('engine_unavailable', `Cannot list the workspaces in ${namespace}: ${cause}.`);
    });
  const kept = items.filter(({ metadata }) => !metadata?.deletionTimestamp);
  return [...new Set(kept.flatMap(({ metadata }) => metadata?.labels?.[INSTANCE] ?? []))];
}
