import { Calls } from '../calls/calls.ts';
import { OperationLookup } from '../calls/operation-lookup.ts';
import { Operations } from '../calls/operations.ts';
import { Recorder } from '../calls/recorder.ts';
import type { Engine } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { Replica } from '../replicas/replica.ts';
import { Admission } from '../rooms/admission.ts';
import { assembleRooms } from '../rooms/assembly.ts';
import { OwnLedger } from '../rooms/ledger.ts';
import { SOLE_TENURE } from '../rooms/tenure.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import { createMetrics } from '../telemetry/metrics.ts';
import { catalogue } from '../tools/catalogue.ts';
import { repeat } from '../waiting.ts';
import type { ServeOptions } from './serve-options.ts';

export type CoreOptions = Pick<
  ServeOptions,
  | 'maxContainers'
  | 'queueTimeout'
  | 'reconcileInterval'
  | 'auditRetention'
  | 'operationRetention'
  | 'outputLimit'
>;

export interface CoreSetup {
  options: CoreOptions;
  policies: PolicySource;
  store: Store;
  engine: Engine;
  /** How many containers the engine should start at once. */
  maxStarting: number;
  replica?: Replica;
  log: Log;
}

export type Core = Awaited<ReturnType<typeof startCore>>;

/** Wires together all that lies behind a call, however it arrives. Upkeep goes on until `stopping` aborts. */
export async function startCore(setup: CoreSetup, stopping: AbortSignal) {
  const { options, policies, store, engine, maxStarting, replica, log } = setup;
  const tenure = replica ?? SOLE_TENURE;
  const metrics = createMetrics();
  const running = assembleRooms({
    policies,
    engine,
    records: store.rooms,
    tenure,
    ledger: replica?.ledger ?? new OwnLedger(store.rooms, metrics),
    host: { maxContainers: options.maxContainers, maxStarting, queueMs: options.queueTimeout },
    reconcileMs: options.reconcileInterval,
    metrics,
    log,
  });
  const { rooms } = running;

  const recorder = new Recorder(store, metrics, log);
  const admission = new Admission(metrics, replica?.counterFor);
  const operations = new Operations(rooms, admission, store.operations, recorder, log);
  const lookup = new OperationLookup(operations.held, store.operations);
  const calls = new Calls({
    find: catalogue(rooms, lookup),
    lookup,
    tenure,
    admission,
    operations,
    recorder,
    log,
  });
  metrics.onScrape(() =>
    metrics.operations.set([...operations.held.values()].filter((each) => each.running).length),
  );

  if (replica) await replica.join({ policies, engine, running, operations, records: store.rooms }, metrics);
  else {
    await running.reconciler.adoptAll();
    const adopted = rooms.index.all().flatMap(({ containers }) => containers);
    operations.takeOver(await operations.unfinishedIn(), adopted);
  }
  running.begin();

  const expire = async () => {
    admission.forgetQuietTenants();
    await store.audit.expire(Date.now() - options.auditRetention);
    await store.operations.expire(Date.now() - options.operationRetention);
    if (replica?.isFirst ?? true) await store.operations.trimOutput(options.outputLimit);
  };
  repeat(options.reconcileInterval, stopping, expire, (error) =>
    log.warn({ cause: messageOf(error) }, 'cannot remove old records'),
  );
  return { running, rooms, tenure, metrics, recorder, operations, calls, store };
}
