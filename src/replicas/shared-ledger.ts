import { setTimeout as sleep } from 'node:timers/promises';
import type { Limits } from '../policy/policy.ts';
import { exceededLimit, type Ledger, SHARE_WAIT_MS, type Size } from '../rooms/ledger.ts';
import { unrecorded } from '../rooms/tenant-quota.ts';
import type { ClaimRecords, ShareRecord } from '../store/claim-records.ts';
import type { RoomKey, RoomRecord } from '../store/room-records.ts';
import type { Lease } from './lease.ts';

const POLL_MS = 200;

/** Tracks quotas across all replicas, in the store. */
export class SharedLedger implements Ledger {
  readonly #givenBack = new Set<string>();

  constructor(
    private readonly claims: ClaimRecords,
    private readonly lease: Lease,
  ) {}

  async reserve(room: RoomKey, size: Size, limits: Limits, signal: AbortSignal) {
    const share = this.#shareOf(room, size);
    const release = this.#releaser(share);
    const objection = (held: ShareRecord[]) => exceededLimit(held, share, limits);
    for (const deadline = performance.now() + SHARE_WAIT_MS; ; await sleep(POLL_MS)) {
      signal.throwIfAborted();
      const limit = await this.claims
        .addShare(room, this.#self(), share, objection)
        .catch((cause: unknown) => {
          // The write may have succeeded even though the response was lost.
          release();
          return unrecorded(cause);
        });
      if (!limit) return release;
      if (performance.now() > deadline) return limit;
    }
  }

  async restore(room: RoomKey, sizes: Size[]): Promise<(() => void)[]> {
    const shares = sizes.map((size) => this.#shareOf(room, size));
    await this.claims.replaceShares(room, this.#self(), shares);
    return shares.map((share) => this.#releaser(share));
  }

  addRoom(room: RoomRecord, limit: number): Promise<boolean> {
    return this.claims.addRoom(room, this.#self(), limit);
  }

  /** Deletes the reservations that could not be released while the store was down. */
  async settle(): Promise<void> {
    const ids = [...this.#givenBack];
    if (ids.length > 0) await this.claims.removeShares(ids);
    for (const id of ids) this.#givenBack.delete(id);
  }

  /** Returns an empty id while there is no lease. No room has that owner, so the store refuses the write. */
  #self(): string {
    return this.lease.current() ?? '';
  }

  #shareOf({ name }: RoomKey, { cpus, memory }: Size): ShareRecord {
    return { id: this.lease.newId(), room: name, cpus, memory };
  }

  #releaser({ id }: ShareRecord): () => void {
    return () => void this.claims.removeShares([id]).catch(() => this.#givenBack.add(id));
  }
}
