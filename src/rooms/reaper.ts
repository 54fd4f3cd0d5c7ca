import type { Policy } from '../policy/policy.ts';
import { profileOf, sandboxesInUse } from '../policy/sandbox.ts';
import type { RoomRecords } from '../store/room-records.ts';
import { ContainerGone } from './container-gone.ts';
import type { Rooms } from './rooms.ts';

/** Removes the containers of idle rooms, and deletes rooms that have not been used for the retain period. */
export class Reaper {
  readonly everyMs: number;
  readonly #profiles: Set<string>;

  constructor(
    private readonly policy: Policy,
    private readonly rooms: Rooms,
    private readonly records: RoomRecords,
  ) {
    const { idleMs, retainMs } = policy.rooms;
    this.everyMs = Math.max(100, Math.min(5000, idleMs / 4, retainMs / 4));
    this.#profiles = new Set(sandboxesInUse(policy).map(profileOf));
  }

  async sweep(): Promise<void> {
    const { idleMs, retainMs } = this.policy.rooms;
    const all = this.rooms.index.all();
    for (const room of all.filter(({ atRest }) => atRest)) {
      const idle = Date.now() - room.lastUsedAt >= idleMs;
      for (const container of room.containers) {
        // No call can reach a container whose sandbox has changed since an earlier gateway made it.
        const outdated = !this.#profiles.has(container.facts.profile);
        if (idle || outdated) container.end(new ContainerGone('cancelled', 'The room was idle.'));
      }
    }
    await this.storeUse();
    for (const room of all) {
      // While earlier ones were deleted, this one may have been too, and its name taken again.
      if (this.rooms.index.find(room) !== room || !room.atRest || Date.now() - room.lastUsedAt < retainMs)
        continue;
      await this.rooms.close(room, true, 'The room was not used for its retain period.');
    }
  }

  /** The time of last use is stored behind the calls, which do not wait for it. */
  async storeUse(): Promise<void> {
    const used = this.rooms.index.all().flatMap((room) => {
      if (room.users > 0) room.lastUsedAt = Date.now();
      const { workspace, lastUsedAt, storedUseAt } = room;
      return workspace && lastUsedAt > storedUseAt ? { room, workspace, lastUsedAt } : [];
    });
    if (used.length === 0) return;
    await this.records.noteUse(used);
    for (const { room, lastUsedAt } of used) room.storedUseAt = lastUsedAt;
  }
}
