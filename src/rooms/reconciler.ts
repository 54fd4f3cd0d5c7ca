import type { Engine, ListedContainer } from '../engines/engine.ts';
import type { RoomRecords } from '../store/room-records.ts';
import { shared } from '../waiting.ts';
import { type Adoption, isLeftOverSpare } from './adoption.ts';
import type { Host } from './host.ts';
import type { LooseWorkspaces } from './loose-workspaces.ts';
import type { Pool } from './pool.ts';
import type { RoomIndex } from './room.ts';
import type { Tenure } from './tenure.ts';

export interface ReconcilerParts {
  engine: Engine;
  host: Host;
  pool: Pool;
  index: RoomIndex;
  adoption: Adoption;
  loose: LooseWorkspaces;
  records: RoomRecords;
  tenure: Tenure;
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
    private readonly parts: ReconcilerParts,
    private readonly stopping: AbortSignal,
  ) {}

  /** Loads every room with its running containers. A gateway that has no replicas calls this at startup. */
  async adoptAll(): Promise<void> {
    const { engine, adoption, records } = this.parts;
    const left = new Map<string, ListedContainer[]>();
    for (const listed of await engine.listContainers())
      left.set(listed.workspace, [...(left.get(listed.workspace) ?? []), listed]);
    for (const record of await records.all()) {
      await adoption.room(record, left.get(record.workspace) ?? []);
      left.delete(record.workspace);
    }
    for (const spare of [...left.values()].flat().filter(isLeftOverSpare)) void adoption.clearSpare(spare);
  }

  readonly reconcile = shared(async (): Promise<void> => {
    const { engine, host, pool, index, adoption, loose, tenure } = this.parts;
    const containers = await engine.listContainers();
    const workspaces = await engine.listWorkspaces();
    const others = await tenure.reconcile(containers);
    const isLeftAlone = (id: string, workspace: string) =>
      this.stopping.aborted || others.leavesToOthers({ id, workspace });

    for (const listed of containers) {
      if (isLeftAlone(listed.id, listed.workspace) || host.owns(listed.id)) continue;
      if (others.isLeftOver(listed) && isLeftOverSpare(listed)) void adoption.clearSpare(listed);
      else await host.remove(listed.id);
    }
    // Rooms are created during this pass, so a workspace that is missing from this set is looked up again.
    const known = new Set(index.all().map(({ workspace }) => workspace));
    await loose.reconcile(
      workspaces,
      (workspace) =>
        known.has(workspace) ||
        isLeftAlone(workspace, workspace) ||
        index.all().some((room) => room.workspace === workspace) ||
        pool.holds(workspace) ||
        adoption.undecided.has(workspace),
    );
    await engine.tidy();
    pool.refillSoon();
  });
}
