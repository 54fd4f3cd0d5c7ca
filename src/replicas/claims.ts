import { LRUCache } from 'lru-cache';
import { asError } from '../errors.ts';
import type { ClaimRecords, Holder } from '../store/claim-records.ts';
import { roomId, type RoomKey } from '../store/room-records.ts';
import type { Lease } from './lease.ts';

/** Where a room is served. Nothing while it passes from one replica to the next. */
export type Place = 'here' | Holder | undefined;

export interface Claim extends RoomKey {
  askedAt: number;
  /** The room's state as the store has it. */
  state?: string;
}

/** Loads a room that has just been claimed. `assertHeld` throws if the lease has lapsed since. */
export type Load = (room: RoomKey, inherited: boolean, assertHeld: () => void) => Promise<void>;

/** The rooms that this replica holds, and where it last found the others. */
export class Claims {
  readonly #held = new Map<string, Claim>();
  /** Rooms that are being claimed or released. One of those happens at a time. */
  readonly #changing = new Map<string, Promise<Place>>();
  readonly #elsewhere = new LRUCache<string, Holder>({ max: 20_000, ttl: 60_000 });

  /** Why the latest claims failed, for the calls that they were made for. */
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

  /** Claims the room unless another replica has. With `doubt`, where it was last found does not count. */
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

  /** The room must have been unloaded. */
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

  /** No room is claimed from here on. */
  close(): void {
    this.#closed = true;
  }

  #change(id: string, work: Promise<Place>): Promise<Place> {
    const change = work.finally(() => this.#changing.delete(id));
    change.catch((error: unknown) => this.#failures.set(id, asError(error)));
    this.#changing.set(id, change);
    return change;
  }

  /** Where loading fails, the claim is left for a replica that fares better. */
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
