import { setImmediate as nextTurn } from 'node:timers/promises';
import { roomId, type RoomKey } from '../store/room-records.ts';
import type { RoomIndex } from './room.ts';

/** Calls wait while a batch is written. */
const BATCH = 16;

/** Records use by calls that need no container, so that the reaper does not take their rooms for abandoned. */
export class RoomActivity {
  readonly #awaited = new Map<string, { room: RoomKey; calls: number }>();
  readonly #usedWithoutWorkspace = new Map<string, RoomKey>();

  constructor(private readonly index: RoomIndex) {}

  /** Starts the room's retain period anew. Its containers can still go idle. */
  noteCall(key: RoomKey): void {
    const room = this.index.find(key);
    if (room) room.lastUsedAt = Date.now();
  }

  /** The same, also for a room without a workspace. That takes a write, so the call must have passed the rate limit. */
  noteAdmittedCall(key: RoomKey): void {
    this.noteCall(key);
    if (!this.index.find(key)?.workspace) this.#usedWithoutWorkspace.set(roomId(key), { ...key });
  }

  /**
   * Keeps the room and its containers, also those that it gets later, until the returned function is called.
   * Unlike `Rooms.hold`, it lets a full host take the containers, since nothing runs in them.
   */
  beginWait(room: RoomKey): () => void {
    const id = roomId(room);
    const entry = this.#awaited.get(id) ?? { room, calls: 0 };
    this.#awaited.set(id, entry);
    entry.calls++;
    return () => {
      this.index.find(room)?.noteActivity();
      if (--entry.calls === 0) this.#awaited.delete(id);
    };
  }

  isAwaited(room: RoomKey): boolean {
    return this.#awaited.has(roomId(room));
  }

  /** Whether a room without a workspace has a use that the store does not know yet. */
  hasUnstoredUse(room: RoomKey): boolean {
    return this.isAwaited(room) || this.#usedWithoutWorkspace.has(roomId(room));
  }

  /** Calls `store` with the rooms without a workspace that have such a use, a few at a time. */
  async storeUseWithoutWorkspace(store: (rooms: RoomKey[]) => Promise<void>): Promise<void> {
    for (const used = [...this.#usedWithoutWorkspace]; used.length > 0; await nextTurn()) {
      const batch = used.splice(0, BATCH);
      await store(batch.map(([, room]) => room));
      // A call that came meanwhile has put another object there.
      for (const [id, room] of batch)
        if (this.#usedWithoutWorkspace.get(id) === room) this.#usedWithoutWorkspace.delete(id);
    }
  }

  /** Counts each wait that is under way as a call just now. */
  noteWaits(): void {
    for (const { room } of this.#awaited.values()) this.noteAdmittedCall(room);
  }
}
