import type { OperationRunner } from '../calls/operations/operation-runner.ts';
import type { Engine } from '../engines/engine.ts';
import type { PolicySource } from '../policy/policy-set.ts';
import type { RoomServices } from '../rooms/room-services.ts';
import type { QuotaTracker } from '../rooms/limits/quota-tracker.ts';
import type { RoomKey, RoomStore } from '../store/table-stores/room-store.ts';

export interface RoomLoaderDeps {
  policies: PolicySource;
  engine: Engine;
  roomServices: RoomServices;
  operations: OperationRunner;
  roomStore: RoomStore;
}

/**
 * Loads a room's containers and operations when this replica acquires the room, and unloads them when it releases it.
 */
export class RoomLoader {
  constructor(
    private readonly deps: RoomLoaderDeps,
    private readonly quotaTracker: QuotaTracker,
  ) {}

  get canLoad(): boolean {
    return !this.deps.roomServices.health.isDown;
  }

  async load(key: RoomKey, inherited: boolean, assertLeaseValid: () => void): Promise<void> {
    const { engine, roomServices, operations, roomStore } = this.deps;
    const record = await roomStore.find(key);
    const unfinished = await operations.loadUnfinished(key);
    // A deleted room's operations are stored with an empty room name. The previous owner may have died before it
    // finished them.
    const inDeletedRooms = inherited ? await operations.loadUnfinished({ ...key, name: '' }) : [];
    unfinished.push(...inDeletedRooms.filter(({ spec }) => spec.facts.room === key.name));
    // A room that had no owner has no containers.
    const listed =
      record && inherited
        ? await roomServices.health.rejectIfDown(engine.listContainers(record.workspace))
        : [];
    if (record) await roomServices.recovery.recoverRoom(record, listed, assertLeaseValid);
    else if (inherited) await this.quotaTracker.restore(key, []);
    assertLeaseValid();
    operations.takeOver(unfinished, roomServices.rooms.index.find(key)?.containers ?? []);
  }

  getState(key: RoomKey): string {
    return this.deps.roomServices.rooms.index.find(key)?.state ?? 'stopped';
  }

  /** Returns whether the room has been unused for its whole retention period. */
  isExpired(room: RoomKey & { lastUsedAt: number }): boolean {
    return Date.now() - room.lastUsedAt >= this.deps.policies.current.resolve(room).rooms.retainMs;
  }

  /** Drops the room from memory if the store has all of its state. Returns whether it did. */
  tryUnload(key: RoomKey): boolean {
    const { roomServices, operations } = this.deps;
    const room = roomServices.rooms.index.find(key);
    if (
      room &&
      (!room.isIdle || room.containerEntries.size > 0 || room.persistedLastUsedAt < room.lastUsedAt)
    )
      return false;
    // Only this replica knows that the workspace was lost.
    if (room?.hasUnreportedLoss) return false;
    // An expired room stays loaded, so that the reaper deletes it.
    if (room && this.isExpired(room)) return false;
    if (operations.hasActiveIn(key) || roomServices.rooms.activity.hasWaitingCall(key)) return false;
    if (room) roomServices.rooms.index.drop(room);
    return true;
  }

  /** Drops all rooms and operations from memory. The containers keep running for their next owner. */
  abandonAll(): void {
    this.deps.roomServices.abandon();
    this.deps.operations.abandon();
  }
}
