import type { Limits } from '../policy/policy.ts';
import type { RoomKey, RoomRecord, RoomRecords } from '../store/room-records.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { FairQueue } from './fair-queue.ts';

export const SHARE_WAIT_MS = 1000;
const QUEUE_LIMIT = 128;

/** The CPUs and the bytes of memory that one container counts for. */
export interface Size {
  cpus: number;
  memory: number;
}

export type Share = Size & { room: string };
export type ShareLimit = 'rooms' | 'cpus' | 'memory';

/** Tracks each tenant's workspaces, running rooms, CPUs and memory against its quotas. */
export interface Ledger {
  /**
   * Reserves quota for one container, and waits briefly if none is free. Returns a function that releases the
   * reservation, or the name of the quota that would be exceeded.
   */
  reserve(room: RoomKey, size: Size, limits: Limits, signal: AbortSignal): Promise<(() => void) | ShareLimit>;
  /**
   * Reserves quota for containers that are already running, even above the limits. Returns a release function for
   * each.
   */
  restore(room: RoomKey, sizes: Size[]): Promise<(() => void)[]>;
  /** Stores a new room. Returns false if rooms on other replicas have used up the tenant's `limit` on workspaces. */
  addRoom(room: RoomRecord, limit: number): Promise<boolean>;
}

/** Returns the quota that one more container would exceed, or `undefined` if it fits. */
export function exceededLimit(held: Share[], wanted: Share, limits: Limits): ShareLimit | undefined {
  const all = [...held, wanted];
  const total = (key: keyof Size) => all.reduce((sum, share) => sum + share[key], 0);
  const isNewRoom = !held.some(({ room }) => room === wanted.room);
  if (isNewRoom && new Set(all.map(({ room }) => room)).size > limits.rooms) return 'rooms';
  // Fractions of a CPU do not add up exactly in floating point.
  if (total('cpus') > (limits.cpus ?? Infinity) + 1e-9) return 'cpus';
  return total('memory') > (limits.memory ?? Infinity) ? 'memory' : undefined;
}

/** Tracks quotas in memory, for a gateway that has no replicas. */
export class OwnLedger implements Ledger {
  readonly #held = new Map<string, Set<Share>>();
  readonly #queue: FairQueue;

  constructor(
    private readonly records: RoomRecords,
    metrics: Metrics,
  ) {
    this.#queue = new FairQueue(QUEUE_LIMIT, (seconds) =>
      metrics.queueWait.observe({ queue: 'rooms' }, seconds),
    );
  }

  async reserve(room: RoomKey, size: Size, limits: Limits, signal: AbortSignal) {
    const exceeded = () =>
      exceededLimit([...(this.#held.get(room.tenant) ?? [])], { ...size, room: room.name }, limits);
    let release = () => {};
    const take = () => {
      if (exceeded()) return false;
      release = this.#occupy(room, size);
      return true;
    };
    const isReserved = await this.#queue.wait(room.tenant, take, SHARE_WAIT_MS, signal);
    return isReserved ? release : (exceeded() ?? 'rooms');
  }

  restore(room: RoomKey, sizes: Size[]): Promise<(() => void)[]> {
    return Promise.resolve(sizes.map((size) => this.#occupy(room, size)));
  }

  async addRoom(room: RoomRecord): Promise<boolean> {
    await this.records.add(room);
    return true;
  }

  #occupy({ tenant, name }: RoomKey, { cpus, memory }: Size): () => void {
    const share = { room: name, cpus, memory };
    const shares = this.#held.get(tenant) ?? new Set();
    this.#held.set(tenant, shares.add(share));
    return () => {
      if (shares.delete(share) && shares.size === 0) this.#held.delete(tenant);
      this.#queue.wake();
    };
  }
}
