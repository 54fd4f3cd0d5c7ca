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
import { ROOM_STATES, RoomIndex } from './room.ts';
import { Rooms } from './rooms.ts';
import { TenantQuota } from './tenant-quota.ts';
import type { Tenure } from './tenure.ts';

const POOL_CLOSE_MS = 20_000;
/** Looking for rooms without a workspace reads every tenant's rows, however short one tenant's periods are. */
const SCAN_EVERY_MS = 2000;

export interface RoomsSetup {
  policies: PolicySource;
  engine: Engine;
  records: RoomRecords;
  spaces: SpaceRecords;
  tenure: Tenure;
  ledger: Ledger;
  host: HostSettings;
  reconcileMs: number;
  metrics: Metrics;
  log: Log;
}

export interface RunningRooms {
  pool: Pool;
  rooms: Rooms;
  health: EngineHealth;
  provisioner: Provisioner;
  adoption: Adoption;
  reconciler: Reconciler;
  /** Begins the background work. Until then nothing is started or removed for any room. */
  begin(): void;
  /** Forgets every room and warm container, and leaves them running. */
  abandon(): void;
  /** Ends the background work, and stores what it has not yet. */
  halt(): Promise<void>;
  /** Removes the warm containers. */
  emptyPool(): Promise<void>;
}

/** Puts this folder's parts together. */
export function assembleRooms(setup: RoomsSetup): RunningRooms {
  const { policies, engine, records, ledger, metrics, log } = setup;
  const stopping = new AbortController();
  const index = new RoomIndex();
  const health = new EngineHealth(engine, log);
  const host = new Host(setup.host, engine, health, setup.tenure, metrics, log);
  // A workspace that the store does not know may be any room's.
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
      log.warn({ cause: messageOf(error) }, 'upkeep failed, and is tried again');
  };
  const reaper = new Reaper(policies, rooms, records, complain);
  const adoption = new Adoption({ host, index, ledger, provisioner, loose });
  const reconciler = new Reconciler({ engine, host, pool, index, adoption, loose, records }, stopping.signal);

  host.giveWay = () => pool.giveWay() || rooms.giveWay();
  metrics.onScrape(() => measure(index, metrics));

  return {
    rooms,
    health,
    provisioner,
    adoption,
    reconciler,
    begin() {
      host.onVacancy = () => pool.refillSoon();
      health.onRecovery = () => void reconciler.reconcile().catch(complain);
      repeat(HEALTH_EVERY_MS, stopping.signal, async () => void (await health.check()), complain);
      // Separate loops, since deleting a large workspace takes minutes and the store may hang.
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
      health.onRecovery();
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
