import { setImmediate as nextTurn } from 'node:timers/promises';
import type { PolicySource } from '../policy/policies.ts';
import { isInUse } from '../policy/sandbox.ts';
import type { RoomRecords } from '../store/room-records.ts';
import { ContainerGone } from './container-gone.ts';
import type { Rooms } from './rooms.ts';

/** Removes the containers of idle rooms, and deletes the rooms that have been unused for their retention period. */
export class Reaper {
  constructor(
    private readonly policies: PolicySource,
    private readonly rooms: Rooms,
    private readonly records: RoomRecords,
    private readonly onError: (error: unknown) => void,
  ) {}

  get everyMs(): number {
    return Math.max(100, Math.min(this.policies.current.shortestPeriodMs / 4, 5000));
  }

  /** Also removes a container whose sandbox has changed in the policy, because no call can reach it any more. */
  stopIdle(): void {
    for (const room of this.rooms.index.all().filter(({ berths, atRest }) => berths.size > 0 && atRest)) {
      const policy = this.policies.current.of(room);
      const idle =
        Date.now() - room.lastActiveAt >= policy.rooms.idleMs && !this.rooms.activity.isAwaited(room);
      for (const container of room.containers) {
        const outdated = !isInUse(policy, container.facts.profile);
        if (idle || outdated) container.end(new ContainerGone('cancelled', 'The room was idle.'));
      }
    }
  }

  /** A room that cannot be deleted does not block the others. */
  async deleteExpired(): Promise<void> {
    for (const room of this.rooms.index.all()) {
      const { retainMs } = this.policies.current.of(room).rooms;
      // While earlier rooms were being deleted, this one may have been deleted too, and its name reused.
      if (this.rooms.index.find(room) !== room || !room.atRest || this.rooms.activity.isAwaited(room))
        continue;
      if (Date.now() - room.lastUsedAt >= retainMs)
        await this.rooms
          .close(room, true, 'The room was not used for its retain period.')
          .catch(this.onError);
    }
  }

  /** A room without a workspace has no container, so any replica may delete it. */
  async deleteExpiredWithoutWorkspace(): Promise<void> {
    const askedAt = Date.now();
    for (const room of await this.records.withoutWorkspace()) {
      if (this.rooms.index.find(room) ?? this.rooms.activity.hasUnstoredUse(room)) continue;
      if (askedAt - room.lastUsedAt < this.policies.current.of(room).rooms.retainMs) continue;
      await this.records.removeIfUnused(room).catch(this.onError);
      await nextTurn();
    }
  }

  /** Stores each room's last-use time. This is done in the background, so that calls do not wait for the write. */
  async storeUse(): Promise<void> {
    const { activity } = this.rooms;
    activity.noteWaits();
    const used = this.rooms.index.all().flatMap((room) => {
      if (room.users > 0) room.lastUsedAt = Date.now();
      const { workspace, lastUsedAt, storedUseAt } = room;
      return workspace && lastUsedAt > storedUseAt ? { room, workspace, lastUsedAt } : [];
    });
    if (used.length > 0) await this.records.noteUse(used);
    for (const { room, lastUsedAt } of used) room.storedUseAt = lastUsedAt;
    await activity.storeUseWithoutWorkspace((rooms) =>
      this.records.noteUseWithoutWorkspace(rooms, Date.now()),
    );
  }
}
