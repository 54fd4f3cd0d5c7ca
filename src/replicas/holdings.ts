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

/**
 * Loads a room's containers and operations when this replica acquires the room, and unloads them when it releases it.
 */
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
    // A deleted room's operations are stored with an empty room name. The previous owner may have died before it
    // finished them.
    const ofDeleted = inherited ? await operations.unfinishedIn({ ...key, name: '' }) : [];
    unfinished.push(...ofDeleted.filter(({ spec }) => spec.facts.room === key.name));
    // A room that had no owner has no containers.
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

  /** Returns whether the room has been unused for its whole retention period. */
  isExpired(room: RoomKey & { lastUsedAt: number }): boolean {
    return Date.now() - room.lastUsedAt >= this.parts.policies.current.of(room).rooms.retainMs;
  }

  /** Drops the room from memory if the store has all of its state. Returns whether it did. */
  unload(key: RoomKey): boolean {
    const { running, operations } = this.parts;
    const room = running.rooms.index.find(key);
    if (room && (!room.atRest || room.berths.size > 0 || room.storedUseAt < room.lastUsedAt)) return false;
    // Only this replica knows that the workspace was lost.
    if (room?.hasUnreportedLoss) return false;
    // An expired room stays loaded, so that the reaper deletes it.
    if (room && this.isExpired(room)) return false;
    if (operations.holdsAnyOf(key) || running.rooms.activity.isAwaited(key)) return false;
    if (room) running.rooms.index.drop(room);
    return true;
  }

  /** Drops all rooms and operations from memory. The containers keep running for their next owner. */
  abandonAll(): void {
    this.parts.running.abandon();
    this.parts.operations.abandon();
  }
}
