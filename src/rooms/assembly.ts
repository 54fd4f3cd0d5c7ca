import type { Engine } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import type { Policy } from '../policy/policy.ts';
import { sandboxesInUse } from '../policy/sandbox.ts';
import type { RoomRecords } from '../store/room-records.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { repeat, settlesWithin } from '../waiting.ts';
import { EngineHealth, HEALTH_EVERY_MS } from './engine-health.ts';
import { Host, type HostSettings } from './host.ts';
import { LooseWorkspaces } from './loose-workspaces.ts';
import { Pool } from './pool.ts';
import { Provisioner } from './provisioner.ts';
import { Reaper } from './reaper.ts';
import { Reconciler } from './reconciler.ts';
import { ROOM_STATES, RoomIndex } from './room.ts';
import { Rooms } from './rooms.ts';

const POOL_CLOSE_MS = 20_000;

export interface RoomsSetup {
  policy: Policy;
  engine: Engine;
  records: RoomRecords;
  host: HostSettings;
  reconcileMs: number;
  metrics: Metrics;
  log: Log;
}

export interface RunningRooms {
  rooms: Rooms;
  health: EngineHealth;
  /** Begins the background work. Until then nothing is started or removed for any room. */
  begin(): void;
  /** Removes the warm containers, and leaves the rooms' own running. */
  stop(): Promise<void>;
}

/** Puts this folder's parts together, and adopts the containers that an earlier gateway left. */
export async function openRooms(setup: RoomsSetup): Promise<RunningRooms> {
  const { policy, engine, records, metrics, log } = setup;
  const index = new RoomIndex();
  const health = new EngineHealth(engine, log);
  const host = new Host(setup.host, engine, health, metrics, log);
  const loose = new LooseWorkspaces(engine, records, policy.rooms.retainMs, log);
  const pool = new Pool(sandboxesInUse(policy), engine, host, loose, metrics, log);
  const provisioner = new Provisioner({ policy, engine, health, host, pool, index, records, metrics });
  const rooms = new Rooms({ index, provisioner, host, health, loose, records });
  const reaper = new Reaper(policy, rooms, records);
  const reconciler = new Reconciler({ engine, host, pool, index, provisioner, loose, records });

  host.giveWay = () => pool.giveWay() || rooms.giveWay();
  metrics.onScrape(() => measure(index, metrics));
  await reconciler.adopt();

  const stopping = new AbortController();
  const complain = (error: unknown) => {
    if (!health.down && !stopping.signal.aborted)
      log.warn({ cause: messageOf(error) }, 'upkeep failed, and is tried again');
  };
  return {
    rooms,
    health,
    begin() {
      host.onVacancy = () => pool.refillSoon();
      health.onRecovery = () => void reconciler.reconcile().catch(complain);
      repeat(HEALTH_EVERY_MS, stopping.signal, async () => void (await health.check()), complain);
      repeat(reaper.everyMs, stopping.signal, () => reaper.sweep(), complain);
      repeat(setup.reconcileMs, stopping.signal, reconciler.reconcile, complain);
      health.onRecovery();
      pool.refillSoon();
    },
    async stop() {
      stopping.abort();
      await reaper.storeUse().catch(complain);
      await settlesWithin(pool.close(), health.down ? 0 : POOL_CLOSE_MS);
      host.detachAll();
    },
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
