import { messageOf, Refusal, WarroomError } from '../../errors.ts';
import { INSTANCE } from '../labels.ts';
import type { KubernetesApi } from './api.ts';

/** One workspace is enough to show that there is another store. */
const SAMPLE = 50;

/** Returns the instances of other stores that have workspaces in the namespace. Where there are many, it may miss some. */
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
