import { getErrorMessage } from '../errors.ts';
import type { Replica } from '../replicas/replica.ts';
import type { AdmissionController } from '../rooms/limits/admission-controller.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import { runPeriodically } from '../util/async.ts';
import type { ServeOptions } from './settings.ts';

interface MaintenanceDeps {
  options: Pick<ServeOptions, 'reconcileInterval' | 'auditRetention' | 'operationRetention' | 'outputLimit'>;
  store: Store;
  admission: AdmissionController;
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
      if (replica?.isLeader ?? true) await store.operations.trimOutput(options.outputLimit);
    },
  ];
  const warn = (error: unknown) => log.warn({ cause: getErrorMessage(error) }, 'cannot remove old records');
  const runAll = async () => {
    admission.pruneIdleTenants();
    for (const cleanUp of cleanUps) await cleanUp().catch(warn);
  };
  runPeriodically(options.reconcileInterval, stopping, runAll, warn);
}
