import type { Engine } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import type { PolicySource } from '../policy/policies.ts';
import { sandboxesInUse } from '../policy/sandbox.ts';
import type { RoomRecords } from '../store/room-records.ts';
import type { SpaceRecords } from '../store/space-records.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { repeat, settlesWithin } from '../waiting.ts';
import { Adoption } from './adoption.ts';
import { EngineHealth, HEALTH_EVERY_MS } from './engine-health.ts';
import { Host, type HostSettings } from './host.ts';
import type { Ledger } from './ledger.ts';
import { LooseWorkspaces } from './loose-workspaces.ts';
import { Pool } from './pool.ts';
import { Provisioner } from './provisioner.ts';
import { Reaper } from './reaper.ts';
import { Reconciler } from './reconciler.ts';
import type { RoomNetwork } from './room-network.ts';
import { ROOM_STATES, RoomIndex } from './room.ts';
import { Rooms } from './rooms.ts';
import { TenantQuota } from './tenant-quota.ts';
import type { Tenure } from './tenure.ts';

const POOL_CLOSE_MS = 20_000;
/**
 * The scan for rooms without a workspace reads every tenant's rows, so one tenant's short periods must not speed it
 * up.
 */
const SCAN_EVERY_MS = 2000;

export interface RoomsSetup {
  policies: PolicySource;
  engine: Engine;
  records: RoomRecords;
  spaces: SpaceRecords;
  tenure: Tenure;
  ledger: Ledger;
  egress: RoomNetwork;
  host: HostSettings;
  reconcileMs: number;
  metrics: Metrics;
  log: Log;
}

/** The objects that manage rooms and containers, and the controls for their background work. */
export interface RunningRooms {
  pool: Pool;
  rooms: Rooms;
  health: EngineHealth;
  adoption: Adoption;
  reconciler: Reconciler;
  /** Starts the background work: health checks, reaping, reconciling and filling the warm pool. */
  begin(): void;
  /** Drops every room and warm container from memory. The containers keep running, for the next gateway. */
  abandon(): void;
  /** Stops the background work, and stores the rooms' last-use times. */
  halt(): Promise<void>;
  /** Removes the warm containers. */
  emptyPool(): Promise<void>;
}

/** Constructs and connects the objects that manage rooms and containers. */
export function assembleRooms(setup: RoomsSetup): RunningRooms {
  const { policies, engine, records, ledger, tenure, metrics, log } = setup;
  const stopping = new AbortController();
  const index = new RoomIndex();
  const health = new EngineHealth(engine, log);
  const host = new Host(setup.host, engine, health, tenure, metrics, log);
  // A workspace that the store does not know could belong to any room, so it gets the longest retention period.
  const loose = new LooseWorkspaces(engine, records, () => policies.current.longestRetainMs, log);
  const pool = new Pool(engine, host, loose, metrics, log);
  const quota = new TenantQuota(policies, ledger, index, metrics);
  const provisioner = new Provisioner({
    engine,
    health,
    host,
    pool,
    index,
    quota,
    loose,
    spaces: setup.spaces,
    egress: setup.egress,
    metrics,
    log,
  });
  const rooms = new Rooms({
    index,
    provisioner,
    host,
    health,
    loose,
    records,
    onOwnFolder: engine.onOwnFolder ?? false,
  });
  const complain = (error: unknown) => {
    if (!health.down && !stopping.signal.aborted)
      log.warn({ cause: messageOf(error) }, 'room maintenance failed and will be retried');
  };
  const reaper = new Reaper(policies, rooms, records, complain);
  const adoption = new Adoption({ host, index, ledger, provisioner, loose });
  const reconciler = new Reconciler(
    { engine, host, pool, index, adoption, loose, records, tenure },
    stopping.signal,
  );

  metrics.onScrape(() => measure(index, metrics));

  return {
    rooms,
    health,
    adoption,
    reconciler,
    begin() {
      const reconcileNow = () => void reconciler.reconcile().catch(complain);
      health.events.on('recovered', reconcileNow);
      repeat(HEALTH_EVERY_MS, stopping.signal, async () => void (await health.check()), complain);
      // These are separate loops because deleting a large workspace takes minutes, and the store may hang.
      for (const work of [
        () => Promise.resolve().then(() => reaper.stopIdle()),
        () => reaper.storeUse(),
        () => reaper.deleteExpired(),
      ])
        repeat(() => reaper.everyMs, stopping.signal, work, complain);
      repeat(
        () => Math.max(reaper.everyMs, SCAN_EVERY_MS),
        stopping.signal,
        () => reaper.deleteExpiredWithoutWorkspace(),
        complain,
      );
      repeat(setup.reconcileMs, stopping.signal, reconciler.reconcile, complain);
      reconcileNow();
      const stock = () =>
        pool.stock(engine.onOwnFolder ? [] : policies.current.forNewRooms().flatMap(sandboxesInUse));
      policies.onChange(() => {
        stock();
        reaper.stopIdle();
      });
      stock();
    },
    pool,
    abandon() {
      pool.abandon();
      rooms.abandon();
    },
    async halt() {
      stopping.abort();
      await reaper.storeUse().catch(complain);
    },
    emptyPool: async () => void (await settlesWithin(pool.close(), health.down ? 0 : POOL_CLOSE_MS)),
  };
}

function measure(index: RoomIndex, metrics: Metrics): void {
  for (const state of ROOM_STATES) metrics.rooms.set({ state }, 0);
  metrics.tenantMemory.reset();
  for (const { tenant, state, containers } of index.all()) {
    metrics.rooms.inc({ state });
    for (const { status } of containers) metrics.tenantMemory.inc({ tenant }, status?.memoryBytes ?? 0);
  }
}
