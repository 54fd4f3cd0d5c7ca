import { setTimeout as sleep } from 'node:timers/promises';
import type { TenantLimits } from '../policy/policy.ts';
import {
  findExceededQuota,
  type QuotaTracker,
  MAX_QUOTA_WAIT_MS,
  type ContainerSize,
} from '../rooms/limits/quota-tracker.ts';
import { throwStoreUnavailable } from '../rooms/limits/tenant-quota.ts';
import type {
  RoomAssignmentStore,
  ReservationRecord,
} from '../store/replica-stores/room-assignment-store.ts';
import type { RoomKey, RoomRecord } from '../store/table-stores/room-store.ts';
import type { ReplicaLease } from './replica-lease.ts';

const POLL_MS = 200;

/** Tracks quotas across all replicas, in the store. */
export class SharedQuotaTracker implements QuotaTracker {
  readonly #failedReleases = new Set<string>();

  constructor(
    private readonly store: RoomAssignmentStore,
    private readonly lease: ReplicaLease,
  ) {}

  async reserve(room: RoomKey, size: ContainerSize, limits: TenantLimits, signal: AbortSignal) {
    const reservation = this.#createReservation(room, size);
    const release = this.#createRelease(reservation);
    const findExceeded = (existing: ReservationRecord[]) => findExceededQuota(existing, reservation, limits);
    for (const deadline = performance.now() + MAX_QUOTA_WAIT_MS; ; await sleep(POLL_MS)) {
      signal.throwIfAborted();
      const limit = await this.store
        .addReservation(room, this.#ownId(), reservation, findExceeded)
        .catch((cause: unknown) => {
          // The write may have succeeded even though the response was lost.
          release();
          return throwStoreUnavailable(cause);
        });
      if (!limit) return release;
      if (performance.now() > deadline) return limit;
    }
  }

  async restore(room: RoomKey, sizes: ContainerSize[]): Promise<(() => void)[]> {
    const reservations = sizes.map((size) => this.#createReservation(room, size));
    await this.store.replaceReservations(room, this.#ownId(), reservations);
    return reservations.map((reservation) => this.#createRelease(reservation));
  }

  addRoom(room: RoomRecord, limit: number): Promise<boolean> {
    return this.store.addRoom(room, this.#ownId(), limit);
  }

  /** Deletes the reservations that could not be released while the store was down. */
  async retryFailedReleases(): Promise<void> {
    const ids = [...this.#failedReleases];
    if (ids.length > 0) await this.store.removeReservations(ids);
    for (const id of ids) this.#failedReleases.delete(id);
  }

  /** Returns an empty id while there is no lease. No room has that owner, so the store refuses the write. */
  #ownId(): string {
    return this.lease.currentId() ?? '';
  }

  #createReservation({ name }: RoomKey, { cpus, memory }: ContainerSize): ReservationRecord {
    return { id: this.lease.newResourceId(), room: name, cpus, memory };
  }

  #createRelease({ id }: ReservationRecord): () => void {
    return () => void this.store.removeReservations([id]).catch(() => this.#failedReleases.add(id));
  }
}
