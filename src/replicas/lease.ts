import { randomBytes } from 'node:crypto';
import type { ReplicaRecord, ReplicaRecords } from '../store/replica-records.ts';

/** A replica gives its rooms up this far into a lease that it could not renew, well before another may take them. */
const SAFE_PART = 0.8;
const ID_LENGTH = 8;

/** The replica that made a container or a workspace. */
export function makerOf(id: string): string {
  return id.slice(0, ID_LENGTH);
}

/** This replica's place among the others. After a lapse it joins again under a new id, holding nothing. */
export class Lease {
  onLapse = () => {};
  #id: string | undefined;
  /** The latest id that the store may have. */
  #stored: string | undefined;
  #safeUntil = 0;

  constructor(
    private readonly records: ReplicaRecords,
    private readonly self: Omit<ReplicaRecord, 'id'>,
    readonly ms: number,
  ) {}

  /** Nothing while there is no lease. It looks at the clock, since a process that was frozen has missed its timers. */
  current(): string | undefined {
    if (performance.now() > this.#safeUntil) this.#lapse();
    return this.#id;
  }

  /** An id that tells its maker. */
  newId(): string {
    return `${this.#stored}${randomBytes(6).toString('hex')}`;
  }

  /** Not to be called again before it has settled. */
  async renew(): Promise<void> {
    const safeUntil = performance.now() + SAFE_PART * this.ms;
    const id = this.current();
    if (id) {
      if (!(await this.records.renew(id, this.ms))) this.#lapse();
      else if (this.current()) this.#safeUntil = safeUntil;
      return;
    }
    await this.leave();
    this.#stored = randomBytes(ID_LENGTH / 2).toString('hex');
    await this.records.join({ id: this.#stored, ...this.self }, this.ms);
    this.#id = this.#stored;
    this.#safeUntil = safeUntil;
  }

  /** Lets others take the replica's rooms at once. It must have let go of them. */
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
