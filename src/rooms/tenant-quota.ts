import type { Limits } from '../policy/policy.ts';
import { formatSize } from '../policy/quantities.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { FairQueue } from './fair-queue.ts';
import { limitRefusal } from './limit-refusal.ts';

const WAIT_MS = 1000;
const QUEUE_LIMIT = 128;

export interface Share {
  room: string;
  cpus: number;
  memory: number;
}

/** The limit that one more container would pass, if any. */
export function exceededLimit(
  held: Share[],
  wanted: Share,
  limits: Limits,
): 'rooms' | 'cpus' | 'memory' | undefined {
  const all = [...held, wanted];
  const total = (key: 'cpus' | 'memory') => all.reduce((sum, share) => sum + share[key], 0);
  const isNewRoom = !held.some(({ room }) => room === wanted.room);
  if (isNewRoom && new Set(all.map(({ room }) => room)).size > limits.rooms) return 'rooms';
  // Tenths of a CPU do not add up exactly.
  if (total('cpus') > (limits.cpus ?? Infinity) + 1e-9) return 'cpus';
  return total('memory') > (limits.memory ?? Infinity) ? 'memory' : undefined;
}

/** What each tenant's containers add up to: rooms, CPUs and memory. */
export class TenantQuota {
  readonly #held = new Map<string, Set<Share>>();
  readonly #queue: FairQueue;

  /** `untilNextIdle` says when a tenant's next container will go by itself. */
  constructor(
    private readonly limits: Limits,
    private readonly metrics: Metrics,
    private readonly untilNextIdle: (tenant: string) => number,
  ) {
    this.#queue = new FairQueue(QUEUE_LIMIT, (seconds) =>
      metrics.queueWait.observe({ queue: 'rooms' }, seconds),
    );
  }

  /** Resolves with the function that gives the share back. */
  async reserve(room: RoomKey, size: Omit<Share, 'room'>, signal: AbortSignal): Promise<() => void> {
    const { tenant } = room;
    const { limits } = this;
    const exceeded = () =>
      exceededLimit([...(this.#held.get(tenant) ?? [])], { ...size, room: room.name }, limits);
    let release = () => {};
    const take = () => !exceeded() && Boolean((release = this.occupy(room, size)));
    if (await this.#queue.wait(tenant, take, WAIT_MS, signal)) return release;

    const limit = exceeded() ?? 'rooms';
    const allowed = {
      rooms: `${limits.rooms} rooms running`,
      cpus: `${limits.cpus} CPUs in all its containers`,
      memory: `${formatSize(limits.memory ?? 0)} of memory in all its containers`,
    };
    const message = `The tenant may have ${allowed[limit]}. Close a room with room_close, or wait for one to go idle.`;
    throw limitRefusal(this.metrics, tenant, limit, message, this.untilNextIdle(tenant));
  }

  /** Takes a share whether or not it fits, as for a container that runs already. */
  occupy({ tenant, name }: RoomKey, { cpus, memory }: Omit<Share, 'room'>): () => void {
    const share = { room: name, cpus, memory };
    const shares = this.#held.get(tenant) ?? new Set();
    this.#held.set(tenant, shares.add(share));
    return () => {
      if (shares.delete(share) && shares.size === 0) this.#held.delete(tenant);
      this.#queue.wake();
    };
  }
}
