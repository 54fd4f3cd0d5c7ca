import { messageOf } from '../errors.ts';
import type { Replica } from '../replicas/replica.ts';
import type { Admission } from '../rooms/admission.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import { repeat } from '../waiting.ts';
import type { ServeOptions } from './settings.ts';

interface MaintenanceDeps {
  options: Pick<ServeOptions, 'reconcileInterval' | 'auditRetention' | 'operationRetention' | 'outputLimit'>;
  store: Store;
  admission: Admission;
  replica: Replica | undefined;
  log: Log;
}

/** Deletes expired records at intervals until `stopping` aborts. A clean-up that fails does not prevent the others. */
export function startMaintenance(
  { options, store, admission, replica, log }: MaintenanceDeps,
  stopping: AbortSignal,
): void {
  const cleanUps = [
    () => store.audit.expire(Date.now() - options.auditRetention),
    () => store.operations.expire(Date.now() - options.operationRetention),
    () => store.channels.expire(),
    () => store.memories.expire(),
    () => store.deliveries.expire(),
    async () => {
      if (replica?.isFirst ?? true) await store.operations.trimOutput(options.outputLimit);
    },
  ];
  const warn = (error: unknown) => log.warn({ cause: messageOf(error) }, 'cannot remove old records');
  const runAll = async () => {
    admission.forgetQuietTenants();
    for (const cleanUp of cleanUps) await cleanUp().catch(warn);
  };
  repeat(options.reconcileInterval, stopping, runAll, warn);
}
