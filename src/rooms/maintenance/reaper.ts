import { setImmediate as nextTurn } from 'node:timers/promises';
import type { PolicySource } from '../../policy/policy-set.ts';
import { isFingerprintInUse } from '../../policy/sandboxes/resolve-sandbox.ts';
import type { RoomStore } from '../../store/table-stores/room-store.ts';
import { ContainerGoneError } from '../containers/container-gone-error.ts';
import type { RoomRegistry } from '../room-registry.ts';

/** Removes the containers of idle rooms, and deletes the rooms that have been unused for their retention period. */
export class Reaper {
  constructor(
    private readonly policies: PolicySource,
    private readonly rooms: RoomRegistry,
    private readonly roomStore: RoomStore,
    private readonly onError: (error: unknown) => void,
  ) {}

  get intervalMs(): number {
    return Math.max(100, Math.min(this.policies.current.shortestPeriodMs / 4, 5000));
  }

  /** Also removes a container whose sandbox has changed in the policy, because no call can reach it any more. */
  stopIdleContainers(): void {
    for (const room of this.rooms.index
      .all()
      .filter(({ containerEntries, isIdle }) => containerEntries.size > 0 && isIdle)) {
      const policy = this.policies.current.resolve(room);
      const isIdleTooLong =
        Date.now() - room.lastActiveAt >= policy.rooms.idleMs && !this.rooms.activity.hasWaitingCall(room);
      for (const container of room.containers) {
        const isOutdated = !isFingerprintInUse(policy, container.metadata.fingerprint);
        if (isIdleTooLong || isOutdated)
          container.end(new ContainerGoneError('cancelled', 'The room was idle.'));
      }
    }
  }

  /** A room that cannot be deleted does not block the others. */
  async deleteExpired(): Promise<void> {
    for (const room of this.rooms.index.all()) {
      const { retainMs } = this.policies.current.resolve(room).rooms;
      // While earlier rooms were being deleted, this one may have been deleted too, and its name reused.
      if (this.rooms.index.find(room) !== room || !room.isIdle || this.rooms.activity.hasWaitingCall(room))
        continue;
      if (Date.now() - room.lastUsedAt >= retainMs)
        await this.rooms
          .close(room, true, 'The room was not used for its retain period.')
          .catch(this.onError);
    }
  }

  /** A room without a workspace has no container, so any replica may delete it. */
  async deleteExpiredWithoutWorkspace(): Promise<void> {
    const now = Date.now();
    for (const room of await this.roomStore.listWithoutWorkspace()) {
      if (this.rooms.index.find(room) ?? this.rooms.activity.hasUnstoredUse(room)) continue;
      if (now - room.lastUsedAt < this.policies.current.resolve(room).rooms.retainMs) continue;
      await this.roomStore.removeIfUnused(room).catch(this.onError);
      await nextTurn();
    }
  }

  /** Stores each room's last-use time. This is done in the background, so that calls do not wait for the write. */
  async persistLastUse(): Promise<void> {
    const { activity } = this.rooms;
    activity.markWaitingRoomsUsed();
    const used = this.rooms.index.all().flatMap((room) => {
      if (room.activeUsers > 0) room.lastUsedAt = Date.now();
      const { workspace, lastUsedAt, persistedLastUsedAt } = room;
      return workspace && lastUsedAt > persistedLastUsedAt ? { room, workspace, lastUsedAt } : [];
    });
    if (used.length > 0) await this.roomStore.updateLastUsed(used);
    for (const { room, lastUsedAt } of used) room.persistedLastUsedAt = lastUsedAt;
    await activity.storeUseWithoutWorkspace((rooms) =>
      this.roomStore.updateLastUsedWithoutWorkspace(rooms, Date.now()),
    );
  }
}
