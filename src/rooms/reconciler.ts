import type { Engine, ListedContainer } from '../engines/engine.ts';
import type { RoomRecords } from '../store/room-records.ts';
import { shared } from '../waiting.ts';
import { ContainerGone } from './container-gone.ts';
import type { Host } from './host.ts';
import type { LooseWorkspaces } from './loose-workspaces.ts';
import type { Pool } from './pool.ts';
import type { Provisioner } from './provisioner.ts';
import { Room, type RoomIndex } from './room.ts';

export interface ReconcilerParts {
  engine: Engine;
  host: Host;
  pool: Pool;
  index: RoomIndex;
  provisioner: Provisioner;
  loose: LooseWorkspaces;
  records: RoomRecords;
}

/** Holds what the engine has under this gateway's label against what the store knows. */
export class Reconciler {
  /** The workspaces of left-over warm containers that are still being looked at. */
  readonly #undecided = new Set<string>();

  constructor(private readonly parts: ReconcilerParts) {}

  /** At the start: loads the rooms, and gives each the containers that still run for it. */
  async adopt(): Promise<void> {
    const { engine, host, index, provisioner, records } = this.parts;
    const rooms = new Map(
      (await records.all()).map((record) => [record.workspace, index.add(new Room(record))]),
    );
    for (const listed of await engine.listContainers()) {
      const room = rooms.get(listed.workspace);
      if (room && listed.state === 'running' && !room.berths.has(listed.profile)) {
        // Its last use may not have been stored, and its operations are about to be taken over.
        room.lastUsedAt = Date.now();
        provisioner.restore(room, host.adopt(listed));
      } else if (!room && listed.pooled && listed.state !== 'ended') void this.#clearSpare(listed);
    }
  }

  readonly reconcile = shared(async (): Promise<void> => {
    const { engine, host, pool, index, loose } = this.parts;
    for (const { id } of await engine.listContainers()) if (!host.owns(id)) await host.remove(id);
    // Rooms come and go while the engine is asked, so a miss in this set is looked up again.
    const known = new Set(index.all().map(({ workspace }) => workspace));
    const isRooms = (workspace: string) =>
      known.has(workspace) || index.all().some((room) => room.workspace === workspace);
    await loose.reconcile(
      (workspace) => isRooms(workspace) || pool.holds(workspace) || this.#undecided.has(workspace),
    );
    await engine.tidy();
    pool.refillSoon();
  });

  /**
   * A warm container without a room is most likely unused, but a restored store may have forgotten its room.
   * So its workspace goes at once only where roomd never ran, or says that nothing was ever asked of it.
   */
  async #clearSpare(listed: ListedContainer): Promise<void> {
    const { host, loose } = this.parts;
    this.#undecided.add(listed.workspace);
    const container = host.adopt(listed);
    if (listed.state === 'running') await container.link().catch(() => {});
    const unused = listed.state === 'unstarted' || container.status?.used === false;
    container.end(new ContainerGone('cancelled', 'The container belongs to no room.'));
    if (unused) await loose.discard(listed.workspace, host.removed(container));
    this.#undecided.delete(listed.workspace);
  }
}
