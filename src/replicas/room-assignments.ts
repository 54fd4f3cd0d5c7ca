import { LRUCache } from 'lru-cache';
import { toError } from '../errors.ts';
import type { RoomAssignmentStore, RoomOwner } from '../store/replica-stores/room-assignment-store.ts';
import { roomId, type RoomKey } from '../store/table-stores/room-store.ts';
import type { ReplicaLease } from './replica-lease.ts';

/** Which replica owns a room: this one, another one, or `undefined` while the room is changing owners. */
export type RoomLocation = 'here' | RoomOwner | undefined;

/** A room that is assigned to this replica. */
export interface RoomAssignment extends RoomKey {
  lastRequestAt: number;
  /** The room's state as it was last written to the store. */
  state?: string;
}

/**
 * Loads a room that this replica has just acquired. `inherited` is true if it had an owner before. `assertLeaseValid`
 * throws if the lease has expired since.
 */
export type LoadRoom = (room: RoomKey, inherited: boolean, assertLeaseValid: () => void) => Promise<void>;

/**
 * Tracks which rooms are assigned to this replica, acquires and releases them, and caches the owners of other rooms.
 */
export class RoomAssignments {
  readonly #local = new Map<string, RoomAssignment>();
  /** Rooms that are being acquired or released. A room has only one such change at a time. */
  readonly #pendingChanges = new Map<string, Promise<RoomLocation>>();
  readonly #remoteOwners = new LRUCache<string, RoomOwner>({ max: 20_000, ttl: 60_000 });

  /** Why recent attempts to acquire a room failed, so that the calls that caused them can report it. */
  readonly #failures = new LRUCache<string, Error>({ max: 1000, ttl: 2000 });
  #isClosed = false;

  constructor(
    private readonly store: RoomAssignmentStore,
    private readonly lease: ReplicaLease,
    private readonly load: LoadRoom,
  ) {}

  isLocal(room: RoomKey): boolean {
    return this.lease.currentId() !== undefined && this.#local.has(roomId(room));
  }

  getLastFailure(room: RoomKey): Error | undefined {
    return this.#failures.get(roomId(room));
  }

  listLocal(): RoomAssignment[] {
    return [...this.#local.values()];
  }

  /**
   * Returns the room's owner, and acquires the room if it has none. `skipCache` asks the store even if the owner is
   * cached.
   */
  async locateOrAcquire(room: RoomKey, skipCache = false): Promise<RoomLocation> {
    const id = roomId(room);
    if (this.#isClosed) return undefined;
    const replica = this.lease.currentId();
    if (!replica) throw new Error('this replica has no lease');
    const assignment = this.#local.get(id);
    if (assignment) {
      assignment.lastRequestAt = performance.now();
      return 'here';
    }
    if (skipCache) this.#remoteOwners.delete(id);
    return (
      this.#remoteOwners.get(id) ??
      this.#pendingChanges.get(id) ??
      this.#trackChange(id, this.#acquire(room, replica))
    );
  }

  /** Gives the room up. It must have been unloaded first. */
  async release(room: RoomKey): Promise<void> {
    const id = roomId(room);
    const replica = this.lease.currentId();
    if (!replica || !this.#local.delete(id)) return;
    await this.#trackChange(
      id,
      this.store.release(room, replica).then(() => undefined),
    );
  }

  forgetAll(): void {
    this.#local.clear();
  }

  forgetOwner(replica: string): void {
    for (const [id, owner] of [...this.#remoteOwners])
      if (owner.id === replica) this.#remoteOwners.delete(id);
  }

  /** Stops acquiring rooms. */
  close(): void {
    this.#isClosed = true;
  }

  #trackChange(id: string, work: Promise<RoomLocation>): Promise<RoomLocation> {
    const change = work.finally(() => this.#pendingChanges.delete(id));
    change.catch((error: unknown) => this.#failures.set(id, toError(error)));
    this.#pendingChanges.set(id, change);
    return change;
  }

  /** If loading fails, the room is given up so that another replica can try. */
  async #acquire({ tenant, name }: RoomKey, replica: string): Promise<RoomLocation> {
    const room = { tenant, name };
    const acquired = await this.store.tryAcquire(room, replica);
    if (!acquired) {
      const owner = await this.store.findOwner(room);
      if (owner) this.#remoteOwners.set(roomId(room), owner);
      return owner;
    }
    const assertLeaseValid = () => {
      if (this.#isClosed || this.lease.currentId() !== replica)
        throw new Error('this replica has lost its lease');
    };
    await this.load(room, acquired.inherited, assertLeaseValid).catch(async (error: unknown) => {
      await this.store.abandon(room, replica);
      throw error;
    });
    assertLeaseValid();
    this.#local.set(roomId(room), { ...room, lastRequestAt: performance.now() });
    return 'here';
  }
}
