import { type Trust, Verifier } from '../auth/verifier.ts';
import { Calls } from '../calls/calls.ts';
import { OperationLookup } from '../calls/operation-lookup.ts';
import { Operations } from '../calls/operations.ts';
import { Recorder } from '../calls/recorder.ts';
import type { Engine } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import { createApp, createMetricsApp } from '../http/app.ts';
import { Door } from '../http/door.ts';
import type { Listener } from '../http/listener.ts';
import { Site } from '../http/site.ts';
import { McpEndpoint } from '../mcp/endpoint.ts';
import type { Policy } from '../policy/policy.ts';
import { Admission } from '../rooms/admission.ts';
import { openRooms } from '../rooms/assembly.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import { createMetrics } from '../telemetry/metrics.ts';
import { catalogue } from '../tools/catalogue.ts';
import { repeat, settlesWithin, shared } from '../waiting.ts';
import type { ServeOptions } from './serve-options.ts';

/** How long answers get to leave once calls have stopped waiting. */
const LAST_ANSWERS_MS = 2000;

export interface GatewaySetup {
  options: ServeOptions;
  policy: Policy;
  trust: Trust;
  store: Store;
  engine: Engine;
  engineCpus: number;
  listener: Listener;
  metricsListener: Listener;
  log: Log;
}

/** The one place where the parts are wired together. */
export async function startGateway(setup: GatewaySetup): Promise<{ stop: () => Promise<void> }> {
  const { options, policy, store, engine, listener, log } = setup;
  const metrics = createMetrics();
  const host = {
    maxContainers: options.maxContainers,
    maxStarting: 2 * setup.engineCpus,
    queueMs: options.queueTimeout,
  };
  const running = await openRooms({
    policy,
    engine,
    records: store.rooms,
    host,
    reconcileMs: options.reconcileInterval,
    metrics,
    log,
  });
  const { rooms, health } = running;

  const recorder = new Recorder(store, metrics, log);
  const admission = new Admission(policy.limits, metrics);
  const operations = new Operations(rooms, admission, store.operations, recorder, log);
  const tools = catalogue(policy, rooms, new OperationLookup(operations.held, store.operations));
  const calls = new Calls({ tools, admission, operations, recorder, log });
  metrics.onScrape(() =>
    metrics.operations.set([...operations.held.values()].filter((each) => each.running).length),
  );
  await operations.recover();
  running.begin();

  const stopping = new AbortController();
  const expire = async () => {
    admission.forgetQuietTenants();
    await store.audit.expire(Date.now() - options.auditRetention);
    await store.operations.expire(Date.now() - options.operationRetention);
    await store.operations.trimOutput(options.outputLimit);
  };
  repeat(options.reconcileInterval, stopping.signal, expire, (error) =>
    log.warn({ cause: messageOf(error) }, 'cannot remove old records'),
  );

  const { publicUrl, allowedHosts = [], allowedOrigins = [], issuer, bodyLimit } = options;
  const site = new Site({ publicUrl, allowedHosts, allowedOrigins });
  const door = new Door(new Verifier(setup.trust), policy, site, recorder);
  const endpoint = new McpEndpoint(calls, rooms, options.operationRetention, log);
  const storeAnswers = shared(() =>
    store.ping().then(
      () => true,
      () => false,
    ),
  );
  const readiness = async () => ({
    // A gateway whose policy does not load does not start.
    policy: true,
    store: await storeAnswers(),
    engine: await health.check(),
    serving: !stopping.signal.aborted,
  });
  listener.serve(createApp({ site, door, endpoint, calls, rooms, issuer, bodyLimit, readiness, log }));
  setup.metricsListener.serve(createMetricsApp(metrics, log));

  return {
    async stop() {
      stopping.abort();
      const drained = listener.drain();
      await settlesWithin(drained, options.drain);
      calls.stopWaiting();
      // An operation that has not reached its room would be lost.
      const sent = Promise.all([...operations.held.values()].map(({ underWay }) => underWay));
      await settlesWithin(Promise.all([drained, sent]), LAST_ANSWERS_MS);
      await running.stop();
      await recorder.flush();
      await store.close();
    },
  };
}
