import { Refusal } from '../../errors.ts';
import type { PolicySource } from '../../policy/policy-set.ts';
import { formatSize } from '../../util/quantities.ts';
import type { RoomKey, RoomRecord } from '../../store/table-stores/room-store.ts';
import type { Metrics } from '../../telemetry/metrics.ts';
import type { QuotaTracker, ContainerSize } from './quota-tracker.ts';
import { createLimitRefusal } from './limit-refusal.ts';
import type { Room, RoomIndex } from '../room.ts';

export function throwStoreUnavailable(cause: unknown): never {
  const options = { cause, retryAfterSeconds: 5 };
  throw new Refusal('store_unavailable', 'The room cannot be recorded just now. Try again shortly.', options);
}

/**
 * Applies the policy's quotas to a tenant's containers and workspaces, and builds the refusals with their retry
 * times.
 */
export class TenantQuota {
  constructor(
    private readonly policies: PolicySource,
    private readonly quotaTracker: QuotaTracker,
    private readonly index: RoomIndex,
    private readonly metrics: Metrics,
  ) {}

  /**
   * Reserves quota for a container, and returns a function that releases it. Throws a `Refusal` if a quota is used
   * up.
   */
  async reserve(room: RoomKey, size: ContainerSize, signal: AbortSignal): Promise<() => void> {
    const { limits, rooms } = this.policies.current.resolve({ tenant: room.tenant });
    const releaseOrQuota = await this.quotaTracker.reserve(room, size, limits, signal);
    if (typeof releaseOrQuota === 'function') return releaseOrQuota;
    const descriptions = {
      rooms: `${limits.rooms} rooms running`,
      cpus: `${limits.cpus} CPUs in all its containers`,
      memory: `${formatSize(limits.memory ?? 0)} of memory in all its containers`,
    };
    const message = `The tenant may have ${descriptions[releaseOrQuota]}. Close a room with room_close, or wait for one to go idle.`;
    const waitMs = this.#msUntilFirstExpiry(room.tenant, rooms.idleMs, (candidate) =>
      candidate.containerEntries.size > 0 ? candidate.lastActiveAt : Infinity,
    );
    throw createLimitRefusal(this.metrics, room.tenant, releaseOrQuota, message, waitMs);
  }

  /** Counts only the rooms in this gateway's memory. `addRoom` also counts those on other replicas. */
  assertWorkspaceFits(tenant: string): void {
    const withWorkspace = this.index.listByTenant(tenant).filter((room) => room.workspace);
    if (withWorkspace.length >= this.policies.current.resolve({ tenant }).limits.workspaces)
      throw this.#tooManyWorkspaces(tenant);
  }

  async addRoom(room: RoomRecord): Promise<void> {
    const added = await this.quotaTracker
      .addRoom(room, this.policies.current.resolve(room).limits.workspaces)
      .catch(throwStoreUnavailable);
    if (!added) throw this.#tooManyWorkspaces(room.tenant);
  }

  #tooManyWorkspaces(tenant: string): Refusal {
    const { limits, rooms } = this.policies.current.resolve({ tenant });
    const message = `The tenant may keep ${limits.workspaces} workspaces. Delete one with room_close and deleteWorkspace.`;
    const waitMs = this.#msUntilFirstExpiry(tenant, rooms.retainMs, (room) =>
      room.workspace ? room.lastUsedAt : Infinity,
    );
    return createLimitRefusal(this.metrics, tenant, 'workspaces', message, waitMs);
  }

  /**
   * Returns the time until the first of the tenant's idle rooms has been idle for `periodMs`. `idleSince` returns
   * Infinity to leave a room out.
   */
  #msUntilFirstExpiry(tenant: string, periodMs: number, idleSince: (room: Room) => number): number {
    const rooms = this.index.listByTenant(tenant).filter(({ isIdle }) => isIdle);
    return rooms.reduce(
      (soonest, room) => Math.min(soonest, idleSince(room) + periodMs - Date.now()),
      periodMs,
    );
  }
}
