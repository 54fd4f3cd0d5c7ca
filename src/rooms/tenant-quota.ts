import { Refusal } from '../errors.ts';
import type { PolicySource } from '../policy/policies.ts';
import { formatSize } from '../policy/quantities.ts';
import type { RoomKey, RoomRecord } from '../store/room-records.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import type { Ledger, Size } from './ledger.ts';
import { limitRefusal } from './limit-refusal.ts';
import type { Room, RoomIndex } from './room.ts';

export function unrecorded(cause: unknown): never {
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
    private readonly ledger: Ledger,
    private readonly index: RoomIndex,
    private readonly metrics: Metrics,
  ) {}

  /**
   * Reserves quota for a container, and returns a function that releases it. Throws a `Refusal` if a quota is used
   * up.
   */
  async reserve(room: RoomKey, size: Size, signal: AbortSignal): Promise<() => void> {
    const { limits, rooms } = this.policies.current.of({ tenant: room.tenant });
    const outcome = await this.ledger.reserve(room, size, limits, signal);
    if (typeof outcome === 'function') return outcome;
    const allowed = {
      rooms: `${limits.rooms} rooms running`,
      cpus: `${limits.cpus} CPUs in all its containers`,
      memory: `${formatSize(limits.memory ?? 0)} of memory in all its containers`,
    };
    const message = `The tenant may have ${allowed[outcome]}. Close a room with room_close, or wait for one to go idle.`;
    const waitMs = this.#untilOldest(room.tenant, rooms.idleMs, (each) =>
      each.berths.size > 0 ? each.lastActiveAt : Infinity,
    );
    throw limitRefusal(this.metrics, room.tenant, outcome, message, waitMs);
  }

  /** Counts only the rooms in this gateway's memory. `addRoom` also counts those on other replicas. */
  assertWorkspaceFits(tenant: string): void {
    const held = this.index.of(tenant).filter((room) => room.workspace);
    if (held.length >= this.policies.current.of({ tenant }).limits.workspaces)
      throw this.#tooManyWorkspaces(tenant);
  }

  async addRoom(room: RoomRecord): Promise<void> {
    const added = await this.ledger
      .addRoom(room, this.policies.current.of(room).limits.workspaces)
      .catch(unrecorded);
    if (!added) throw this.#tooManyWorkspaces(room.tenant);
  }

  #tooManyWorkspaces(tenant: string): Refusal {
    const { limits, rooms } = this.policies.current.of({ tenant });
    const message = `The tenant may keep ${limits.workspaces} workspaces. Delete one with room_close and deleteWorkspace.`;
    const waitMs = this.#untilOldest(tenant, rooms.retainMs, (room) =>
      room.workspace ? room.lastUsedAt : Infinity,
    );
    return limitRefusal(this.metrics, tenant, 'workspaces', message, waitMs);
  }

  /**
   * Returns the time until the first of the tenant's idle rooms has been idle for `periodMs`. `idleSince` returns
   * Infinity to leave a room out.
   */
  #untilOldest(tenant: string, ms: number, restingSince: (room: Room) => number): number {
    const rooms = this.index.of(tenant).filter(({ atRest }) => atRest);
    return rooms.reduce((soonest, room) => Math.min(soonest, restingSince(room) + ms - Date.now()), ms);
  }
}
