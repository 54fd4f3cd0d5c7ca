import type { Engine, ListedContainer } from '../engines/engine.ts';
import type { RoomRecords } from '../store/room-records.ts';
import { shared } from '../waiting.ts';
import { type Adoption, isLeftOverSpare } from './adoption.ts';
import type { Host } from './host.ts';
import type { LooseWorkspaces } from './loose-workspaces.ts';
import type { Pool } from './pool.ts';
import type { RoomIndex } from './room.ts';

/** What the store said of other replicas, after the engine had been asked. */
export interface Survey {
  /** Whether it is for another gateway to decide about a container or a workspace. */
  leavesToOthers(thing: { id: string; workspace: string }): boolean;
  /** Whether a container was made by a gateway that has gone, and belongs to no room. */
  isLeftOver(container: ListedContainer): boolean;
}

const NO_OTHERS: Survey = { leavesToOthers: () => false, isLeftOver: () => false };

export interface ReconcilerParts {
  engine: Engine;
  host: Host;
  pool: Pool;
  index: RoomIndex;
  adoption: Adoption;
  loose: LooseWorkspaces;
  records: RoomRecords;
}

/** Holds what the engine has under this store's label against what the store knows. */
export class Reconciler {
  survey: (containers: ListedContainer[]) => Promise<Survey> = () => Promise.resolve(NO_OTHERS);

  /** Once `stopping` has aborted, nothing more is removed: the gateway is about to forget its rooms. */
  constructor(
    private readonly parts: ReconcilerParts,
    private readonly stopping: AbortSignal,
  ) {}

  /** At the start of a gateway that is the only one: loads every room, with the containers that still run for it. */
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
    const { engine, host, pool, index, adoption, loose } = this.parts;
    const containers = await engine.listContainers();
    const workspaces = await engine.listWorkspaces();
    const others = await this.survey(containers);
    const isLeftAlone = (id: string, workspace: string) =>
      this.stopping.aborted || others.leavesToOthers({ id, workspace });

    for (const listed of containers) {
      if (isLeftAlone(listed.id, listed.workspace) || host.owns(listed.id)) continue;
      if (others.isLeftOver(listed) && isLeftOverSpare(listed)) void adoption.clearSpare(listed);
      else await host.remove(listed.id);
    }
    // Rooms come and go meanwhile, so a miss in this set is looked up again.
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
