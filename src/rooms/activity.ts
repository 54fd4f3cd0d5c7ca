import type { RoomKey } from '../store/room-records.ts';
import type { RoomIndex } from './room.ts';

/** Names hold no space. */
const idOf = ({ tenant, name }: RoomKey) => `${tenant} ${name}`;

/** Records use by calls that need no container, so that the reaper does not take their rooms for abandoned. */
export class RoomActivity {
  readonly #awaited = new Map<string, { room: RoomKey; calls: number }>();
  readonly #usedWithoutWorkspace = new Map<string, RoomKey>();

  constructor(private readonly index: RoomIndex) {}

  /** Starts the room's retain period anew. Its containers can still go idle. */
  noteCall(key: RoomKey): void {
    const room = this.index.find(key);
    if (room) room.lastUsedAt = Date.now();
    if (!room?.workspace) this.#usedWithoutWorkspace.set(idOf(key), { ...key });
  }

  /**
   * Keeps the room and its containers, also those that it gets later, until the returned function is called.
   * Unlike `Rooms.hold`, it lets a full host take the containers, since nothing runs in them.
   */
  beginWait(room: RoomKey): () => void {
    const id = idOf(room);
    const entry = this.#awaited.get(id) ?? { room, calls: 0 };
    this.#awaited.set(id, entry);
    entry.calls++;
    return () => {
      this.index.find(room)?.noteActivity();
      if (--entry.calls === 0) this.#awaited.delete(id);
    };
  }

  isAwaited(room: RoomKey): boolean {
    return this.#awaited.has(idOf(room));
  }

  /** Whether a room without a workspace has a use that the store does not know yet. */
  hasUnstoredUse(room: RoomKey): boolean {
    return this.isAwaited(room) || this.#usedWithoutWorkspace.has(idOf(room));
  }

  /** Calls `store` with the rooms without a workspace that have such a use, if there are any. */
  async storeUseWithoutWorkspace(store: (rooms: RoomKey[]) => Promise<void>): Promise<void> {
    const used = [...this.#usedWithoutWorkspace];
    if (used.length > 0) await store(used.map(([, room]) => room));
    // A call that came meanwhile has put another object there.
    for (const [id, room] of used)
      if (this.#usedWithoutWorkspace.get(id) === room) this.#usedWithoutWorkspace.delete(id);
  }

  /** Counts each wait that is under way as a call just now. */
  noteWaits(): void {
    for (const { room } of this.#awaited.values()) this.noteCall(room);
  }
}
