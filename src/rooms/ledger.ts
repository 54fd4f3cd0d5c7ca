import type { Limits } from '../policy/policy.ts';
import type { RoomKey, RoomRecord, RoomRecords } from '../store/room-records.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { FairQueue } from './fair-queue.ts';

export const SHARE_WAIT_MS = 1000;
const QUEUE_LIMIT = 128;

export interface Size {
  cpus: number;
  memory: number;
}

export type Share = Size & { room: string };
export type ShareLimit = 'rooms' | 'cpus' | 'memory';

/** What each tenant has: workspaces, and containers that add up to rooms, CPUs and memory. */
export interface Ledger {
  /** The function that gives the share back, or the limit that it would pass. It waits a moment for others to go. */
  reserve(room: RoomKey, size: Size, limits: Limits, signal: AbortSignal): Promise<(() => void) | ShareLimit>;
  /** Takes a share for each container that runs already, whether or not it fits. */
  restore(room: RoomKey, sizes: Size[]): Promise<(() => void)[]>;
  /** False where rooms that this gateway does not hold have used the limit up. */
  addRoom(room: RoomRecord, limit: number): Promise<boolean>;
}

/** The limit that one more container would pass, if any. */
export function exceededLimit(held: Share[], wanted: Share, limits: Limits): ShareLimit | undefined {
  const all = [...held, wanted];
  const total = (key: keyof Size) => all.reduce((sum, share) => sum + share[key], 0);
  const isNewRoom = !held.some(({ room }) => room === wanted.room);
  if (isNewRoom && new Set(all.map(({ room }) => room)).size > limits.rooms) return 'rooms';
  // Tenths of a CPU do not add up exactly.
  if (total('cpus') > (limits.cpus ?? Infinity) + 1e-9) return 'cpus';
  return total('memory') > (limits.memory ?? Infinity) ? 'memory' : undefined;
}

/** For a gateway that is the only one. */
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
    const take = () => !exceeded() && Boolean((release = this.#occupy(room, size)));
    return (await this.#queue.wait(room.tenant, take, SHARE_WAIT_MS, signal))
      ? release
      : (exceeded() ?? 'rooms');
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
