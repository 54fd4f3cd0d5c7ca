import { Revocations } from '../auth/revocations.ts';
import type { Trust } from '../auth/verifier.ts';
import { fromStore } from '../calls/recorder.ts';
import { Deliveries } from '../hooks/deliveries.ts';
import { createApp, createMetricsApp, createPeerApp } from '../http/app.ts';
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
import type { Replication } from './replication.ts';
import type { ServeOptions } from './serve-options.ts';
import { shutDown } from './shutdown.ts';

const STORE_PING_MS = 3000;
const REVOCATIONS_EVERY_MS = 2000;

export interface GatewaySetup extends CoreSetup {
  options: ServeOptions;
  policies: LivePolicy;
  trust: Trust;
  listener: Listener;
  metricsListener: Listener;
  replication: Replication | undefined;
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

/** Puts the HTTP routes before the core. */
export async function startGateway(setup: GatewaySetup): Promise<{ stop: () => Promise<void> }> {
  const { options, policies, store, listener, replication, log } = setup;
  const replica = replication?.replica;
  const stopping = new AbortController();
  const core = await startCore({ ...setup, replica }, stopping.signal);
  const { calls, rooms, metrics, running } = core;
  followPolicy(policies, metrics, log, stopping.signal);

  const ping = shared(() => store.ping());
  const storeAnswers = async () => {
    const answer = ping().then(
      () => core.tenure.holds() && !core.recorder.isStoreFailing,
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
  // A replica is told of each change, and that can be lost.
  if (replica)
    repeat(
      REVOCATIONS_EVERY_MS,
      stopping.signal,
      () => revocations.refresh(),
      () => {},
    );
  const askPeers = async (method: string, path: string) =>
    replication
      ? Promise.all(
          (await fromStore(replication.replica.peers())).map((peer) =>
            replication.forwarder.ask(peer, method, path),
          ),
        )
      : [];
  const door = new Door(setup.trust, revocations, policies, site, core.recorder, core.additions);
  const serves = async (room: RoomKey) => !replica || (await replica.claims.place(room, true)) === 'here';
  const deliveries = new Deliveries(
    { ...core, records: store.deliveries, policies, serves, log },
    stopping.signal,
  );
  deliveries.begin();
  const changes = new ListChanges(policies, calls, core.notices);
  if (replication)
    core.notices.spread = (news) =>
      void replica?.peers().then(
        (peers) => replication.forwarder.tell(peers, news),
        () => {},
      );
  const parts = {
    site,
    door,
    entrance: publicEntrance(door, replication?.forwarder),
    endpoint: new McpEndpoint(core, changes, options.operationRetention, log),
    streams: new NoticeStreams(changes),
    notices: core.notices,
    hooks: { ...core, policies, deliveries },
    admin: {
      ...core,
      engine: setup.engine,
      policies,
      door,
      revocations,
      askPeers,
      forwarder: replication?.forwarder,
    },
    calls,
    workspace: core.workspace,
    roomsOf: async (tenant: string) => replica?.roomsOf(tenant) ?? rooms.index.of(tenant),
    issuer,
    bodyLimit,
    readiness: async (withEngine: boolean) => ({
      // A gateway whose base policy does not load does not start, and a broken layer concerns only its tenant.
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
      return shutDown({ ...core, listener, replication }, options.drain);
    },
  };
}
