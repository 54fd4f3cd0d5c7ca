import { RevocationCache } from '../auth/revocation-cache.ts';
import type { IssuerConfig } from '../auth/token-verifier.ts';
import { WebhookWorker } from '../webhooks/webhook-worker.ts';
import { type AppDeps, createPublicApp, createMetricsApp, createPeerApp } from '../http/app.ts';
import { Authenticator } from '../http/auth/authenticator.ts';
import { createAgentAuthentication } from '../http/auth/authenticate-request.ts';
import type { HttpServer } from '../http/http-server.ts';
import { NotificationStreamRegistry } from '../http/mcp/notification-stream-registry.ts';
import { HostOriginGuard } from '../http/auth/host-origin-guard.ts';
import { McpEndpoint } from '../mcp/mcp-endpoint.ts';
import { ListChangeWatcher } from '../mcp/list-change-watcher.ts';
import type { LivePolicy } from '../policy/live-policy.ts';
import { formatProblem } from '../policy/problems.ts';
import type { RoomKey } from '../store/table-stores/room-store.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { runPeriodically, settlesWithin, singleFlight } from '../util/async.ts';
import { type CoreDeps, startCore } from './core.ts';
import type { ServeOptions } from './settings.ts';
import { shutDown } from './shutdown.ts';

const STORE_PING_TIMEOUT_MS = 3000;
const REVOCATION_POLL_INTERVAL_MS = 2000;

export interface GatewayDeps extends CoreDeps {
  options: ServeOptions;
  policies: LivePolicy;
  issuerConfig: IssuerConfig;
  server: HttpServer;
  metricsServer: HttpServer;
}

function watchPolicy(policies: LivePolicy, metrics: Metrics, log: Log, stopping: AbortSignal): void {
  for (const result of ['succeeded', 'failed']) metrics.policyReloads.inc({ result }, 0);
  metrics.onScrape(() => metrics.policyCurrent.set(Number(policies.isUpToDate)));
  policies.watch(
    {
      onWarning: (problem) => log.warn(formatProblem(problem)),
      onFailure: ({ message, ...fields }) => log.error(fields, message),
      onReload(result) {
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
export async function startGateway(deps: GatewayDeps): Promise<{ stop: () => Promise<void> }> {
  const { options, policies, store, server, replication, log } = deps;
  const replica = replication?.replica;
  const stopping = new AbortController();
  const core = await startCore(deps, stopping.signal);
  const { dispatcher, rooms, roomServices, operations, lookup, sessions, workspace, resources } = core;
  const { definitions, events, secrets, ownership, audit, metrics } = core;
  watchPolicy(policies, metrics, log, stopping.signal);

  const ping = singleFlight(() => store.ping());
  const isStoreHealthy = async () => {
    const isHealthy = ping().then(
      () => ownership.isValid && !audit.isStoreFailing,
      () => false,
    );
    return (await settlesWithin(isHealthy, STORE_PING_TIMEOUT_MS)) && isHealthy;
  };
  metrics.onScrape(async () => {
    metrics.dependencyUp.set({ dependency: 'engine' }, Number(!roomServices.health.isDown));
    metrics.dependencyUp.set({ dependency: 'store' }, Number(await isStoreHealthy()));
  });

  const { publicUrl, allowedHosts = [], allowedOrigins = [], issuer, bodyLimit } = options;
  const hostOriginGuard = new HostOriginGuard({ publicUrl, allowedHosts, allowedOrigins });
  const revocations = new RevocationCache(store.revocations);
  await revocations.refresh();
  // Replicas notify each other of revocations, but a notification can be lost, so each replica also polls.
  if (replica)
    runPeriodically(
      REVOCATION_POLL_INTERVAL_MS,
      stopping.signal,
      () => revocations.refresh(),
      () => {},
    );
  const authenticator = new Authenticator(
    deps.issuerConfig,
    revocations,
    policies,
    hostOriginGuard,
    audit,
    definitions,
  );
  const ownsRoom = async (room: RoomKey) =>
    !replica || (await replica.assignments.locateOrAcquire(room, true)) === 'here';
  const webhookWorker = new WebhookWorker(
    { store: store.deliveries, policies, dispatcher, lookup, secrets, events, ownsRoom, metrics, log },
    stopping.signal,
  );
  webhookWorker.start();
  const changes = new ListChangeWatcher(policies, dispatcher, events);
  const appDeps: AppDeps = {
    hostOriginGuard,
    authenticator,
    authenticateRequest: createAgentAuthentication(authenticator, replication?.forwarder),
    endpoint: new McpEndpoint(
      { dispatcher, resources, definitions, secrets },
      changes,
      options.operationRetention,
      log,
    ),
    notificationStreams: new NotificationStreamRegistry(changes),
    events,
    webhooks: { policies, webhookWorker, secrets, audit },
    admin: {
      dispatcher,
      roomServices,
      operations,
      lookup,
      sessions,
      workspace,
      definitions,
      secrets,
      audit,
      store,
      engine: deps.engine,
      policies,
      authenticator,
      revocations,
      queryPeers: async (method: string, path: string) => replication?.queryPeers(method, path) ?? [],
      forwarder: replication?.forwarder,
    },
    dispatcher,
    workspace,
    listRooms: async (tenant: string) => replica?.listRooms(tenant) ?? rooms.index.listByTenant(tenant),
    issuer,
    bodyLimit,
    checkReadiness: async (withEngine: boolean) => ({
      // Always true: the gateway does not start without its base policy, and a broken layer affects only its tenant.
      policy: true,
      store: await isStoreHealthy(),
      ...(withEngine && { engine: await roomServices.health.check() }),
      serving: !stopping.signal.aborted,
    }),
    log,
  };
  replication?.server.serve(createPeerApp(replication.authenticator, appDeps));
  server.serve(createPublicApp(appDeps));
  deps.metricsServer.serve(createMetricsApp(metrics, log));

  return {
    stop() {
      stopping.abort();
      appDeps.notificationStreams.close();
      return shutDown(
        { server, replication, dispatcher, operations, roomServices, audit, sessions, store },
        options.drain,
      );
    },
  };
}
