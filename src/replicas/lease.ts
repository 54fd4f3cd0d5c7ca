import { randomBytes } from 'node:crypto';
import type { ReplicaRecord, ReplicaRecords } from '../store/replica-records.ts';

/**
 * A replica that cannot renew its lease gives up its rooms after this fraction of it, well before another may take
 * them.
 */
const SAFE_PART = 0.8;
const ID_LENGTH = 8;

/** Returns the id of the replica that created a container or a workspace. */
export function makerOf(id: string): string {
  return id.slice(0, ID_LENGTH);
}

/**
 * This replica's time-limited registration in the store. After it expires, the replica registers again with a new id
 * and no rooms.
 */
export class Lease {
  #id: string | undefined;
  /** The latest id that was sent to the store, even if the lease has expired since. */
  #stored: string | undefined;
  #safeUntil = 0;

  constructor(
    private readonly records: ReplicaRecords,
    private readonly self: Omit<ReplicaRecord, 'id'>,
    readonly ms: number,
    private readonly onLapse: () => void,
  ) {}

  /**
   * Returns this replica's id, or `undefined` while it has no valid lease. It reads the clock, because a process
   * that was frozen has missed its timers.
   */
  current(): string | undefined {
    return performance.now() > this.#safeUntil ? undefined : this.#id;
  }

  /** Gives the lease up, and calls `onExpired`, if it was not renewed in time. */
  expireIfOverdue(): void {
    if (!this.current()) this.#lapse();
  }

  /** Returns an id for a container or a workspace. It begins with this replica's id. */
  newId(): string {
    return `${this.#stored}${randomBytes(6).toString('hex')}`;
  }

  /** Extends the lease, or registers again if it has expired. Calls must not overlap. */
  async renew(): Promise<void> {
    const safeUntil = performance.now() + SAFE_PART * this.ms;
    this.expireIfOverdue();
    const id = this.current();
    if (id) {
      if (!(await this.records.renew(id, this.ms))) this.#lapse();
      // A renewal that is confirmed too late does not revive the lease.
      this.expireIfOverdue();
      if (this.#id) this.#safeUntil = safeUntil;
      return;
    }
    await this.leave();
    this.#stored = randomBytes(ID_LENGTH / 2).toString('hex');
    await this.records.join({ id: this.#stored, ...this.self }, this.ms);
    this.#id = this.#stored;
    this.#safeUntil = safeUntil;
  }

  /**
   * Unregisters, so that other replicas can take this one's rooms immediately. It must have detached from them first.
   */
  async leave(): Promise<void> {
    this.#id = undefined;
    if (this.#stored) await this.records.leave(this.#stored);
  }

  #lapse(): void {
    if (!this.#id) return;
    this.#id = undefined;
    this.onLapse();
  }
}
