import type { Engine } from '../engines/engine.ts';
import { getErrorMessage } from '../errors.ts';
import type { PolicySource } from '../policy/policy-set.ts';
import { listSandboxesInUse } from '../policy/sandboxes/resolve-sandbox.ts';
import type { RoomStore } from '../store/table-stores/room-store.ts';
import type { SpaceStore } from '../store/table-stores/space-store.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { runPeriodically, settlesWithin } from '../util/async.ts';
import { RoomRecovery } from './maintenance/room-recovery.ts';
import { EngineHealth, HEALTH_CHECK_INTERVAL_MS } from './containers/engine-health.ts';
import { ContainerScheduler, type SchedulerSettings } from './containers/container-scheduler.ts';
import type { QuotaTracker } from './limits/quota-tracker.ts';
import { OrphanedWorkspaces } from './maintenance/orphaned-workspaces.ts';
import { WarmPool } from './containers/warm-pool.ts';
import { ContainerProvisioner } from './container-provisioner.ts';
import { Reaper } from './maintenance/reaper.ts';
import { Reconciler } from './maintenance/reconciler.ts';
import type { EgressService } from './egress-service.ts';
import { ROOM_STATES, RoomIndex } from './room.ts';
import { RoomRegistry } from './room-registry.ts';
import { TenantQuota } from './limits/tenant-quota.ts';
import type { RoomOwnership } from './room-ownership.ts';

const POOL_CLOSE_MS = 20_000;
/**
 * The scan for rooms without a workspace reads every tenant's rows, so one tenant's short periods must not speed it
 * up.
 */
const SCAN_EVERY_MS = 2000;

export interface RoomServicesDeps {
  policies: PolicySource;
  engine: Engine;
  roomStore: RoomStore;
  spaces: SpaceStore;
  ownership: RoomOwnership;
  quotaTracker: QuotaTracker;
  egress: EgressService;
  schedulerSettings: SchedulerSettings;
  reconcileMs: number;
  metrics: Metrics;
  log: Log;
}

/** The objects that manage rooms and containers, and the controls for their background work. */
export interface RoomServices {
  pool: WarmPool;
  rooms: RoomRegistry;
  health: EngineHealth;
  recovery: RoomRecovery;
  reconciler: Reconciler;
  /** Starts the background work: health checks, reaping, reconciling and filling the warm pool. */
  start(): void;
  /** Drops every room and warm container from memory. The containers keep running, for the next gateway. */
  abandon(): void;
  /** Stops the background work, and stores the rooms' last-use times. */
  stop(): Promise<void>;
  /** Removes the warm containers. */
  emptyPool(): Promise<void>;
}

/** Constructs and connects the objects that manage rooms and containers. */
export function createRoomServices(deps: RoomServicesDeps): RoomServices {
  const { policies, engine, roomStore, quotaTracker, ownership, metrics, log } = deps;
  const stopping = new AbortController();
  const index = new RoomIndex();
  const health = new EngineHealth(engine, log);
  const scheduler = new ContainerScheduler(deps.schedulerSettings, engine, health, ownership, metrics, log);
  // A workspace that the store does not know could belong to any room, so it gets the longest retention period.
  const orphans = new OrphanedWorkspaces(engine, roomStore, () => policies.current.longestRetainMs, log);
  const pool = new WarmPool(engine, scheduler, orphans, metrics, log);
  const quota = new TenantQuota(policies, quotaTracker, index, metrics);
  const provisioner = new ContainerProvisioner({
    engine,
    health,
    scheduler,
    pool,
    index,
    quota,
    orphans,
    spaces: deps.spaces,
    egress: deps.egress,
    metrics,
    log,
  });
  const rooms = new RoomRegistry({
    ownership,
    index,
    provisioner,
    scheduler,
    health,
    orphans,
    roomStore,
    usesBindMount: engine.usesBindMount ?? false,
  });
  const logFailure = (error: unknown) => {
    if (!health.isDown && !stopping.signal.aborted)
      log.warn({ cause: getErrorMessage(error) }, 'room maintenance failed and will be retried');
  };
  const reaper = new Reaper(policies, rooms, roomStore, logFailure);
  const recovery = new RoomRecovery({ scheduler, index, quotaTracker, provisioner, orphans });
  const reconciler = new Reconciler(
    { engine, scheduler, pool, index, recovery, orphans, roomStore, ownership },
    stopping.signal,
  );

  metrics.onScrape(() => updateRoomMetrics(index, metrics));

  return {
    rooms,
    health,
    recovery,
    reconciler,
    start() {
      const reconcileNow = () => void reconciler.reconcile().catch(logFailure);
      health.events.on('recovered', reconcileNow);
      runPeriodically(
        HEALTH_CHECK_INTERVAL_MS,
        stopping.signal,
        async () => void (await health.check()),
        logFailure,
      );
      // These are separate loops because deleting a large workspace takes minutes, and the store may hang.
      for (const work of [
        () => Promise.resolve().then(() => reaper.stopIdleContainers()),
        () => reaper.persistLastUse(),
        () => reaper.deleteExpired(),
      ])
        runPeriodically(() => reaper.intervalMs, stopping.signal, work, logFailure);
      runPeriodically(
        () => Math.max(reaper.intervalMs, SCAN_EVERY_MS),
        stopping.signal,
        () => reaper.deleteExpiredWithoutWorkspace(),
        logFailure,
      );
      runPeriodically(deps.reconcileMs, stopping.signal, reconciler.reconcile, logFailure);
      reconcileNow();
      const configurePool = () =>
        pool.configure(
          engine.usesBindMount ? [] : policies.current.listPoliciesForNewRooms().flatMap(listSandboxesInUse),
        );
      policies.onChange(() => {
        configurePool();
        reaper.stopIdleContainers();
      });
      configurePool();
    },
    pool,
    abandon() {
      pool.abandon();
      rooms.abandon();
    },
    async stop() {
      stopping.abort();
      await reaper.persistLastUse().catch(logFailure);
    },
    emptyPool: async () => void (await settlesWithin(pool.close(), health.isDown ? 0 : POOL_CLOSE_MS)),
  };
}

function updateRoomMetrics(index: RoomIndex, metrics: Metrics): void {
  for (const state of ROOM_STATES) metrics.rooms.set({ state }, 0);
  metrics.tenantMemory.reset();
  for (const { tenant, state, containers } of index.all()) {
    metrics.rooms.inc({ state });
    for (const { status } of containers) metrics.tenantMemory.inc({ tenant }, status?.memoryBytes ?? 0);
  }
}
