import type { Operations } from '../calls/operations.ts';
import type { Engine } from '../engines/engine.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { RunningRooms } from '../rooms/assembly.ts';
import type { Ledger } from '../rooms/ledger.ts';
import type { RoomKey, RoomRecords } from '../store/room-records.ts';

export interface HoldingsParts {
  policies: PolicySource;
  engine: Engine;
  running: RunningRooms;
  operations: Operations;
  records: RoomRecords;
}

/** Brings rooms into this replica's memory as it claims them, and takes them out again. */
export class Holdings {
  constructor(
    private readonly parts: HoldingsParts,
    private readonly ledger: Ledger,
  ) {}

  get canLoad(): boolean {
    return !this.parts.running.health.down;
  }

  async load(key: RoomKey, inherited: boolean, assertHeld: () => void): Promise<void> {
    const { engine, running, operations, records } = this.parts;
    const record = await records.find(key);
    const unfinished = await operations.unfinishedIn(key);
    // Those of a deleted room are stored under no name, and its holder may have died before it ended them.
    const ofDeleted = inherited ? await operations.unfinishedIn({ ...key, name: '' }) : [];
    unfinished.push(...ofDeleted.filter(({ spec }) => spec.facts.room === key.name));
    // A room without a claim has no containers.
    const listed =
      record && inherited ? await running.health.guard(engine.listContainers(record.workspace)) : [];
    if (record) await running.adoption.room(record, listed, assertHeld);
    else if (inherited) await this.ledger.restore(key, []);
    assertHeld();
    operations.takeOver(unfinished, running.rooms.index.find(key)?.containers ?? []);
  }

  stateOf(key: RoomKey): string {
    return this.parts.running.rooms.index.find(key)?.state ?? 'stopped';
  }

  /** Forgets a room of which the store has everything, and says whether it was one. */
  unload(key: RoomKey): boolean {
    const { policies, running, operations } = this.parts;
    const room = running.rooms.index.find(key);
    if (room && (!room.atRest || room.berths.size > 0 || room.storedUseAt < room.lastUsedAt)) return false;
    // Only this replica knows of the loss.
    if (room?.hasUnreportedLoss) return false;
    // One that is due for deletion stays for the reaper.
    if (room && Date.now() - room.lastUsedAt >= policies.current.of(room).rooms.retainMs) return false;
    if (operations.holdsAnyOf(key) || running.rooms.activity.isAwaited(key)) return false;
    if (room) running.rooms.index.drop(room);
    return true;
  }

  /** Leaves every container running for the next holder. */
  abandonAll(): void {
    this.parts.running.abandon();
    this.parts.operations.abandon();
  }
}
