import { randomBytes } from 'node:crypto';
import type { ReplicaRecord, ReplicaStore } from '../store/replica-stores/replica-store.ts';

/**
 * A replica that cannot renew its lease gives up its rooms after this fraction of it, well before another may take
 * them.
 */
const SAFE_FRACTION = 0.8;
const ID_LENGTH = 8;

/** Returns the id of the replica that created a container or a workspace. */
export function getCreatorId(id: string): string {
  return id.slice(0, ID_LENGTH);
}

/**
 * This replica's time-limited registration in the store. After it expires, the replica registers again with a new id
 * and no rooms.
 */
export class ReplicaLease {
  #id: string | undefined;
  /** The latest id that was sent to the store, even if the lease has expired since. */
  #registeredId: string | undefined;
  #safeUntil = 0;

  constructor(
    private readonly store: ReplicaStore,
    private readonly self: Omit<ReplicaRecord, 'id'>,
    readonly durationMs: number,
    private readonly onExpired: () => void,
  ) {}

  /**
   * Returns this replica's id, or `undefined` while it has no valid lease. It reads the clock, because a process
   * that was frozen has missed its timers.
   */
  currentId(): string | undefined {
    return performance.now() > this.#safeUntil ? undefined : this.#id;
  }

  /** Gives the lease up, and calls `onExpired`, if it was not renewed in time. */
  expireIfOverdue(): void {
    if (!this.currentId()) this.#expire();
  }

  /** Returns an id for a container or a workspace. It begins with this replica's id. */
  newResourceId(): string {
    return `${this.#registeredId}${randomBytes(6).toString('hex')}`;
  }

  /** Extends the lease, or registers again if it has expired. Calls must not overlap. */
  async renew(): Promise<void> {
    const safeUntil = performance.now() + SAFE_FRACTION * this.durationMs;
    this.expireIfOverdue();
    // Not `currentId()`: if the deadline passed just now, the replica would register again without releasing its rooms.
    const id = this.#id;
    if (id) {
      if (!(await this.store.renew(id, this.durationMs))) this.#expire();
      // A renewal that is confirmed too late does not revive the lease.
      this.expireIfOverdue();
      if (this.#id) this.#safeUntil = safeUntil;
      return;
    }
    await this.leave();
    this.#registeredId = randomBytes(ID_LENGTH / 2).toString('hex');
    await this.store.join({ id: this.#registeredId, ...this.self }, this.durationMs);
    this.#id = this.#registeredId;
    this.#safeUntil = safeUntil;
  }

  /**
   * Unregisters, so that other replicas can take this one's rooms immediately. It must have detached from them first.
   */
  async leave(): Promise<void> {
    this.#id = undefined;
    if (this.#registeredId) await this.store.leave(this.#registeredId);
  }

  #expire(): void {
    if (!this.#id) return;
    this.#id = undefined;
    this.onExpired();
  }
}
