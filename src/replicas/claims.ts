import { LRUCache } from 'lru-cache';
import { asError } from '../errors.ts';
import type { ClaimRecords, Holder } from '../store/claim-records.ts';
import { roomId, type RoomKey } from '../store/room-records.ts';
import type { Lease } from './lease.ts';

/** Which replica owns a room: this one, another one, or `undefined` while the room is changing owners. */
export type Place = 'here' | Holder | undefined;

/** A room that is assigned to this replica. */
export interface Claim extends RoomKey {
  askedAt: number;
  /** The room's state as it was last written to the store. */
  state?: string;
}

/**
 * Loads a room that this replica has just acquired. `inherited` is true if it had an owner before. `assertLeaseValid`
 * throws if the lease has expired since.
 */
export type Load = (room: RoomKey, inherited: boolean, assertHeld: () => void) => Promise<void>;

/**
 * Tracks which rooms are assigned to this replica, acquires and releases them, and caches the owners of other rooms.
 */
export class Claims {
  readonly #held = new Map<string, Claim>();
  /** Rooms that are being acquired or released. A room has only one such change at a time. */
  readonly #changing = new Map<string, Promise<Place>>();
  readonly #elsewhere = new LRUCache<string, Holder>({ max: 20_000, ttl: 60_000 });

  /** Why recent attempts to acquire a room failed, so that the calls that caused them can report it. */
  readonly #failures = new LRUCache<string, Error>({ max: 1000, ttl: 2000 });
  #closed = false;

  constructor(
    private readonly records: ClaimRecords,
    private readonly lease: Lease,
    private readonly load: Load,
  ) {}

  holds(room: RoomKey): boolean {
    return this.lease.current() !== undefined && this.#held.has(roomId(room));
  }

  failureOf(room: RoomKey): Error | undefined {
    return this.#failures.get(roomId(room));
  }

  all(): Claim[] {
    return [...this.#held.values()];
  }

  /**
   * Returns the room's owner, and acquires the room if it has none. `skipCache` asks the store even if the owner is
   * cached.
   */
  async place(room: RoomKey, doubt = false): Promise<Place> {
    const id = roomId(room);
    if (this.#closed) return undefined;
    const replica = this.lease.current();
    if (!replica) throw new Error('this replica has no lease');
    const claim = this.#held.get(id);
    if (claim) {
      claim.askedAt = performance.now();
      return 'here';
    }
    if (doubt) this.#elsewhere.delete(id);
    return this.#elsewhere.get(id) ?? this.#changing.get(id) ?? this.#change(id, this.#take(room, replica));
  }

  /** Gives the room up. It must have been unloaded first. */
  async release(room: RoomKey): Promise<void> {
    const id = roomId(room);
    const replica = this.lease.current();
    if (!replica || !this.#held.delete(id)) return;
    await this.#change(
      id,
      this.records.release(room, replica).then(() => undefined),
    );
  }

  forgetAll(): void {
    this.#held.clear();
  }

  forgetHolder(replica: string): void {
    for (const [id, holder] of [...this.#elsewhere]) if (holder.id === replica) this.#elsewhere.delete(id);
  }

  /** Stops acquiring rooms. */
  close(): void {
    this.#closed = true;
  }

  #change(id: string, work: Promise<Place>): Promise<Place> {
    const change = work.finally(() => this.#changing.delete(id));
    change.catch((error: unknown) => this.#failures.set(id, asError(error)));
    this.#changing.set(id, change);
    return change;
  }

  /** If loading fails, the room is given up so that another replica can try. */
  async #take({ tenant, name }: RoomKey, replica: string): Promise<Place> {
    const room = { tenant, name };
    const taken = await this.records.take(room, replica);
    if (!taken) {
      const holder = await this.records.holderOf(room);
      if (holder) this.#elsewhere.set(roomId(room), holder);
      return holder;
    }
    const assertHeld = () => {
      if (this.#closed || this.lease.current() !== replica)
        throw new Error('this replica has lost its lease');
    };
    await this.load(room, taken.inherited, assertHeld).catch(async (error: unknown) => {
      await this.records.giveUp(room, replica);
      throw error;
    });
    assertHeld();
    this.#held.set(roomId(room), { ...room, askedAt: performance.now() });
    return 'here';
  }
}
