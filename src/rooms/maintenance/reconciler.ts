import type { Engine, ListedContainer } from '../../engines/engine.ts';
import type { RoomStore } from '../../store/table-stores/room-store.ts';
import { singleFlight } from '../../util/async.ts';
import { type RoomRecovery, isLiveWarmContainer } from './room-recovery.ts';
import type { ContainerScheduler } from '../containers/container-scheduler.ts';
import type { OrphanedWorkspaces } from './orphaned-workspaces.ts';
import type { WarmPool } from '../containers/warm-pool.ts';
import type { RoomIndex } from '../room.ts';
import type { RoomOwnership } from '../room-ownership.ts';

export interface ReconcilerDeps {
  engine: Engine;
  scheduler: ContainerScheduler;
  pool: WarmPool;
  index: RoomIndex;
  recovery: RoomRecovery;
  orphans: OrphanedWorkspaces;
  roomStore: RoomStore;
  ownership: RoomOwnership;
}

/**
 * Compares the engine's containers and workspaces with the rooms that the store knows, and removes those that belong
 * to none.
 */
export class Reconciler {
  /**
   * After `stopping` aborts, nothing more is removed: the gateway is about to drop its rooms, so all would look
   * orphaned.
   */
  constructor(
    private readonly deps: ReconcilerDeps,
    private readonly stopping: AbortSignal,
  ) {}

  /** Loads every room with its running containers. A gateway that has no replicas calls this at startup. */
  async recoverAllRooms(): Promise<void> {
    const { engine, recovery, roomStore } = this.deps;
    const unmatched = new Map<string, ListedContainer[]>();
    for (const listed of await engine.listContainers())
      unmatched.set(listed.workspace, [...(unmatched.get(listed.workspace) ?? []), listed]);
    for (const record of await roomStore.list()) {
      await recovery.recoverRoom(record, unmatched.get(record.workspace) ?? []);
      unmatched.delete(record.workspace);
    }
    for (const container of [...unmatched.values()].flat().filter(isLiveWarmContainer))
      void recovery.removeOrphanedWarmContainer(container);
  }

  readonly reconcile = singleFlight(async (): Promise<void> => {
    const { engine, scheduler, pool, index, recovery, orphans, ownership } = this.deps;
    const containers = await engine.listContainers();
    const workspaces = await engine.listWorkspaces();
    const snapshot = await ownership.reconcile(containers);
    const shouldSkip = (id: string, workspace: string) =>
      this.stopping.aborted || snapshot.belongsToPeer({ id, workspace });

    for (const listed of containers) {
      if (shouldSkip(listed.id, listed.workspace) || scheduler.isTracking(listed.id)) continue;
      if (snapshot.isOrphaned(listed) && isLiveWarmContainer(listed))
        void recovery.removeOrphanedWarmContainer(listed);
      else await scheduler.remove(listed.id);
    }
    // Rooms are created during this pass, so a workspace that is missing from this set is looked up again.
    const roomWorkspaces = new Set(index.all().map(({ workspace }) => workspace));
    await orphans.reconcile(
      workspaces,
      (workspace) =>
        roomWorkspaces.has(workspace) ||
        shouldSkip(workspace, workspace) ||
        index.all().some((room) => room.workspace === workspace) ||
        pool.hasWorkspace(workspace) ||
        recovery.workspacesUnderInspection.has(workspace),
    );
    await engine.prune();
    pool.refillSoon();
  });
}
