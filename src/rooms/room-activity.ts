import { setImmediate as nextTurn } from 'node:timers/promises';
import { roomId, type RoomKey } from '../store/table-stores/room-store.ts';
import type { RoomIndex } from './room.ts';

/** Writing a batch blocks tool calls, so batches are small. */
const BATCH_SIZE = 16;

/** Tracks calls that need no container, such as reading the channel, so that the reaper does not delete their rooms. */
export class RoomActivity {
  readonly #waitingCalls = new Map<string, { room: RoomKey; calls: number }>();
  readonly #usedWithoutWorkspace = new Map<string, RoomKey>();

  constructor(private readonly index: RoomIndex) {}

  /** Restarts the room's retention period. This does not keep its containers from going idle. */
  markUsed(key: RoomKey): void {
    const room = this.index.find(key);
    if (room) room.lastUsedAt = Date.now();
  }

  /**
   * Like `markUsed`, but also for a room that has no workspace. That costs a write to the store, so call it only
   * after the call has passed the rate limit.
   */
  markUsedAndQueueWrite(key: RoomKey): void {
    this.markUsed(key);
    if (!this.index.find(key)?.workspace) this.#usedWithoutWorkspace.set(roomId(key), { ...key });
  }

  /**
   * Marks that a call is waiting on the room, until the returned function is called. Meanwhile the reaper keeps the
   * room and its containers, including ones that start later. Unlike `RoomRegistry.keepActive`, this still lets a
   * full host evict the containers, because nothing runs in them.
   */
  beginWait(room: RoomKey): () => void {
    const id = roomId(room);
    const entry = this.#waitingCalls.get(id) ?? { room, calls: 0 };
    this.#waitingCalls.set(id, entry);
    entry.calls++;
    return () => {
      this.index.find(room)?.markActive();
      if (--entry.calls === 0) this.#waitingCalls.delete(id);
    };
  }

  hasWaitingCall(room: RoomKey): boolean {
    return this.#waitingCalls.has(roomId(room));
  }

  /** Returns whether a room without a workspace was used more recently than the store knows. */
  hasUnstoredUse(room: RoomKey): boolean {
    return this.hasWaitingCall(room) || this.#usedWithoutWorkspace.has(roomId(room));
  }

  /** Passes the recently used rooms that have no workspace to `store`, in batches. */
  async storeUseWithoutWorkspace(store: (rooms: RoomKey[]) => Promise<void>): Promise<void> {
    for (const used = [...this.#usedWithoutWorkspace]; used.length > 0; await nextTurn()) {
      const batch = used.splice(0, BATCH_SIZE);
      await store(batch.map(([, room]) => room));
      // If another call used the room during the write, it replaced the entry, and that entry must stay.
      for (const [id, room] of batch)
        if (this.#usedWithoutWorkspace.get(id) === room) this.#usedWithoutWorkspace.delete(id);
    }
  }

  /** Marks every room that has a waiting call as used now. */
  markWaitingRoomsUsed(): void {
    for (const { room } of this.#waitingCalls.values()) this.markUsedAndQueueWrite(room);
  }
}
