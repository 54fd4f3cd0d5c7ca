import { type Trust, Verifier } from '../auth/verifier.ts';
import { Calls } from '../calls/calls.ts';
import { OperationLookup } from '../calls/operation-lookup.ts';
import { Operations } from '../calls/operations.ts';
import { Recorder } from '../calls/recorder.ts';
import type { Engine } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import { createApp, createMetricsApp, createPeerApp } from '../http/app.ts';
import { Door } from '../http/door.ts';
import { publicEntrance } from '../http/entrance.ts';
import type { Listener } from '../http/listener.ts';
import { Site } from '../http/site.ts';
import { McpEndpoint } from '../mcp/endpoint.ts';
import type { Policy } from '../policy/policy.ts';
import { Admission } from '../rooms/admission.ts';
import { assembleRooms } from '../rooms/assembly.ts';
import { OwnLedger } from '../rooms/ledger.ts';
import { SOLE_TENURE } from '../rooms/tenure.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import { createMetrics } from '../telemetry/metrics.ts';
import { catalogue } from '../tools/catalogue.ts';
import { repeat, settlesWithin, shared } from '../waiting.ts';
import type { Replication } from './replication.ts';
import type { ServeOptions } from './serve-options.ts';
import { shutDown } from './shutdown.ts';

const STORE_PING_MS = 3000;

export interface GatewaySetup {
  options: ServeOptions;
  policy: Policy;
  trust: Trust;
  store: Store;
  engine: Engine;
  /** How many containers the engine should start at once. */
  maxStarting: number;
  listener: Listener;
  metricsListener: Listener;
  replication: Replication | undefined;
  log: Log;
}

/** The one place where the parts are wired together. */
export async function startGateway(setup: GatewaySetup): Promise<{ stop: () => Promise<void> }> {
  const { options, policy, store, engine, maxStarting, listener, replication, log } = setup;
  const replica = replication?.replica;
  const tenure = replica ?? SOLE_TENURE;
  const metrics = createMetrics();
  const running = assembleRooms({
    policy,
    engine,
    records: store.rooms,
    tenure,
    ledger: replica?.ledger ?? new OwnLedger(store.rooms, metrics),
    host: { maxContainers: options.maxContainers, maxStarting, queueMs: options.queueTimeout },
    reconcileMs: options.reconcileInterval,
    metrics,
    log,
  });
  const { rooms, health } = running;

  const recorder = new Recorder(store, metrics, log);
  const admission = new Admission(policy.limits, metrics, replica?.counterFor);
  const operations = new Operations(rooms, admission, store.operations, recorder, log);
  const tools = catalogue(policy, rooms, new OperationLookup(operations.held, store.operations));
  const calls = new Calls({ tools, tenure, admission, operations, recorder, log });
  metrics.onScrape(() =>
    metrics.operations.set([...operations.held.values()].filter((each) => each.running).length),
  );
  if (replica) await replica.join({ policy, engine, running, operations, records: store.rooms }, metrics);
  else {
    await running.reconciler.adoptAll();
    const adopted = rooms.index.all().flatMap(({ containers }) => containers);
    operations.takeOver(await operations.unfinishedIn(), adopted);
  }
  running.begin();

  const stopping = new AbortController();
  const expire = async () => {
    admission.forgetQuietTenants();
    await store.audit.expire(Date.now() - options.auditRetention);
    await store.operations.expire(Date.now() - options.operationRetention);
    if (replica?.isFirst ?? true) await store.operations.trimOutput(options.outputLimit);
  };
  repeat(options.reconcileInterval, stopping.signal, expire, (error) =>
    log.warn({ cause: messageOf(error) }, 'cannot remove old records'),
  );

  const ping = shared(() => store.ping());
  const storeAnswers = async () => {
    const answer = ping().then(
      () => tenure.holds(),
      () => false,
    );
    return (await settlesWithin(answer, STORE_PING_MS)) && answer;
  };
  metrics.onScrape(async () => {
    metrics.dependencyUp.set({ dependency: 'engine' }, Number(!health.down));
    metrics.dependencyUp.set({ dependency: 'store' }, Number(await storeAnswers()));
  });
  const { publicUrl, allowedHosts = [], allowedOrigins = [], issuer, bodyLimit } = options;
  const site = new Site({ publicUrl, allowedHosts, allowedOrigins });
  const door = new Door(new Verifier(setup.trust), policy, site, recorder);
  const parts = {
    site,
    door,
    entrance: publicEntrance(door, replication?.forwarder),
    endpoint: new McpEndpoint(calls, rooms, options.operationRetention, log),
    calls,
    rooms,
    roomsOf: async (tenant: string) => replica?.roomsOf(tenant) ?? rooms.index.of(tenant),
    issuer,
    bodyLimit,
    readiness: async (withEngine: boolean) => ({
      // A gateway whose policy does not load does not start.
      policy: true,
      store: await storeAnswers(),
      ...(withEngine && { engine: await health.check() }),
      serving: !stopping.signal.aborted,
    }),
    log,
  };
  replication?.listener.serve(createPeerApp(replication.door, parts));
  listener.serve(createApp(parts));
  setup.metricsListener.serve(createMetricsApp(metrics, log));

  return {
    stop() {
      stopping.abort();
      return shutDown({ listener, replication, calls, operations, running, recorder, store }, options.drain);
    },
  };
}
