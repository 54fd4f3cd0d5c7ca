import type { TenantLimits } from '../../policy/policy.ts';
import type { RoomKey, RoomRecord, RoomStore } from '../../store/table-stores/room-store.ts';
import type { Metrics } from '../../telemetry/metrics.ts';
import { FairQueue } from './fair-queue.ts';

export const MAX_QUOTA_WAIT_MS = 1000;
const QUEUE_LIMIT = 128;

/** The CPUs and the bytes of memory that one container counts for. */
export interface ContainerSize {
  cpus: number;
  memory: number;
}

export type Reservation = ContainerSize & { room: string };
export type QuotaName = 'rooms' | 'cpus' | 'memory';

/** Tracks each tenant's workspaces, running rooms, CPUs and memory against its quotas. */
export interface QuotaTracker {
  /**
   * Reserves quota for one container, and waits briefly if none is free. Returns a function that releases the
   * reservation, or the name of the quota that would be exceeded.
   */
  reserve(
    room: RoomKey,
    size: ContainerSize,
    limits: TenantLimits,
    signal: AbortSignal,
  ): Promise<(() => void) | QuotaName>;
  /**
   * Reserves quota for containers that are already running, even above the limits. Returns a release function for
   * each.
   */
  restore(room: RoomKey, sizes: ContainerSize[]): Promise<(() => void)[]>;
  /** Stores a new room. Returns false if rooms on other replicas have used up the tenant's `limit` on workspaces. */
  addRoom(room: RoomRecord, limit: number): Promise<boolean>;
}

/** Returns the quota that one more container would exceed, or `undefined` if it fits. */
export function findExceededQuota(
  existing: Reservation[],
  requested: Reservation,
  limits: TenantLimits,
): QuotaName | undefined {
  const all = [...existing, requested];
  const total = (key: keyof ContainerSize) => all.reduce((sum, reservation) => sum + reservation[key], 0);
  const isNewRoom = !existing.some(({ room }) => room === requested.room);
  if (isNewRoom && new Set(all.map(({ room }) => room)).size > limits.rooms) return 'rooms';
  // Fractions of a CPU do not add up exactly in floating point.
  if (total('cpus') > (limits.cpus ?? Infinity) + 1e-9) return 'cpus';
  return total('memory') > (limits.memory ?? Infinity) ? 'memory' : undefined;
}

/** Tracks quotas in memory, for a gateway that has no replicas. */
export class LocalQuotaTracker implements QuotaTracker {
  readonly #reservations = new Map<string, Set<Reservation>>();
  readonly #queue: FairQueue;

  constructor(
    private readonly roomStore: RoomStore,
    metrics: Metrics,
  ) {
    this.#queue = new FairQueue(QUEUE_LIMIT, (seconds) =>
      metrics.queueWait.observe({ queue: 'rooms' }, seconds),
    );
  }

  async reserve(room: RoomKey, size: ContainerSize, limits: TenantLimits, signal: AbortSignal) {
    const exceeded = () =>
      findExceededQuota(
        [...(this.#reservations.get(room.tenant) ?? [])],
        { ...size, room: room.name },
        limits,
      );
    let release = () => {};
    const tryReserve = () => {
      if (exceeded()) return false;
      release = this.#add(room, size);
      return true;
    };
    const isReserved = await this.#queue.wait(room.tenant, tryReserve, MAX_QUOTA_WAIT_MS, signal);
    return isReserved ? release : (exceeded() ?? 'rooms');
  }

  restore(room: RoomKey, sizes: ContainerSize[]): Promise<(() => void)[]> {
    return Promise.resolve(sizes.map((size) => this.#add(room, size)));
  }

  async addRoom(room: RoomRecord): Promise<boolean> {
    await this.roomStore.add(room);
    return true;
  }

  #add({ tenant, name }: RoomKey, { cpus, memory }: ContainerSize): () => void {
    const reservation = { room: name, cpus, memory };
    const reservations = this.#reservations.get(tenant) ?? new Set();
    this.#reservations.set(tenant, reservations.add(reservation));
    return () => {
      if (reservations.delete(reservation) && reservations.size === 0) this.#reservations.delete(tenant);
      this.#queue.wake();
    };
  }
}
