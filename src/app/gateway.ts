import { Revocations } from '../auth/revocations.ts';
import type { Trust } from '../auth/verifier.ts';
import { Deliveries } from '../hooks/deliveries.ts';
import { type AppParts, createApp, createMetricsApp, createPeerApp } from '../http/app.ts';
import { Door } from '../http/door.ts';
import { publicEntrance } from '../http/entrance.ts';
import type { Listener } from '../http/listener.ts';
import { NoticeStreams } from '../http/notice-streams.ts';
import { Site } from '../http/site.ts';
import { McpEndpoint } from '../mcp/endpoint.ts';
import { ListChanges } from '../mcp/list-changes.ts';
import type { LivePolicy } from '../policy/live.ts';
import { formatProblem } from '../policy/problems.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { repeat, settlesWithin, shared } from '../waiting.ts';
import { type CoreSetup, startCore } from './core.ts';
import type { ServeOptions } from './settings.ts';
import { shutDown } from './shutdown.ts';

const STORE_PING_MS = 3000;
const REVOCATIONS_EVERY_MS = 2000;

export interface GatewaySetup extends CoreSetup {
  options: ServeOptions;
  policies: LivePolicy;
  trust: Trust;
  listener: Listener;
  metricsListener: Listener;
}

function followPolicy(policies: LivePolicy, metrics: Metrics, log: Log, stopping: AbortSignal): void {
  for (const result of ['succeeded', 'failed']) metrics.policyReloads.inc({ result }, 0);
  metrics.onScrape(() => metrics.policyCurrent.set(Number(policies.isCurrent)));
  policies.follow(
    {
      warning: (problem) => log.warn(formatProblem(problem)),
      failure: ({ message, ...facts }) => log.error(facts, message),
      reloaded(result) {
        metrics.policyReloads.inc({ result });
        if (result === 'succeeded') log.info('the policy was reloaded');
      },
    },
    stopping,
  );
}

/**
 * Starts the core, and serves it on the public, peer and metrics HTTP servers. Returns a function for graceful
 * shutdown.
 */
export async function startGateway(setup: GatewaySetup): Promise<{ stop: () => Promise<void> }> {
  const { options, policies, store, listener, replication, log } = setup;
  const replica = replication?.replica;
  const stopping = new AbortController();
  const core = await startCore(setup, stopping.signal);
  const { calls, rooms, running, operations, lookup, sessions, workspace, resources } = core;
  const { additions, notices, secrets, tenure, recorder, metrics } = core;
  followPolicy(policies, metrics, log, stopping.signal);

  const ping = shared(() => store.ping());
  const storeAnswers = async () => {
    const answer = ping().then(
      () => tenure.isValid && !recorder.isStoreFailing,
      () => false,
    );
    return (await settlesWithin(answer, STORE_PING_MS)) && answer;
  };
  metrics.onScrape(async () => {
    metrics.dependencyUp.set({ dependency: 'engine' }, Number(!running.health.down));
    metrics.dependencyUp.set({ dependency: 'store' }, Number(await storeAnswers()));
  });

  const { publicUrl, allowedHosts = [], allowedOrigins = [], issuer, bodyLimit } = options;
  const site = new Site({ publicUrl, allowedHosts, allowedOrigins });
  const revocations = new Revocations(store.revocations);
  await revocations.refresh();
  // Replicas notify each other of revocations, but a notification can be lost, so each replica also polls.
  if (replica)
    repeat(
      REVOCATIONS_EVERY_MS,
      stopping.signal,
      () => revocations.refresh(),
      () => {},
    );
  const door = new Door(setup.trust, revocations, policies, site, recorder, additions);
  const serves = async (room: RoomKey) => !replica || (await replica.claims.place(room, true)) === 'here';
  const deliveries = new Deliveries(
    { records: store.deliveries, policies, calls, lookup, secrets, notices, serves, metrics, log },
    stopping.signal,
  );
  deliveries.begin();
  const changes = new ListChanges(policies, calls, notices);
  const parts: AppParts = {
    site,
    door,
    entrance: publicEntrance(door, replication?.forwarder),
    endpoint: new McpEndpoint(
      { calls, resources, additions, secrets },
      changes,
      options.operationRetention,
      log,
    ),
    streams: new NoticeStreams(changes),
    notices,
    hooks: { policies, deliveries, secrets, recorder },
    admin: {
      calls,
      running,
      operations,
      lookup,
      sessions,
      workspace,
      additions,
      secrets,
      recorder,
      store,
      engine: setup.engine,
      policies,
      door,
      revocations,
      askPeers: async (method: string, path: string) => replication?.askPeers(method, path) ?? [],
      forwarder: replication?.forwarder,
    },
    calls,
    workspace,
    roomsOf: async (tenant: string) => replica?.roomsOf(tenant) ?? rooms.index.of(tenant),
    issuer,
    bodyLimit,
    readiness: async (withEngine: boolean) => ({
      // Always true: the gateway does not start without its base policy, and a broken layer affects only its tenant.
      policy: true,
      store: await storeAnswers(),
      ...(withEngine && { engine: await running.health.check() }),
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
      parts.streams.close();
      return shutDown(
        { listener, replication, calls, operations, running, recorder, sessions, store },
        options.drain,
      );
    },
  };
}
