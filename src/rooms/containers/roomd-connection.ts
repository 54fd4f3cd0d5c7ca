import type { Duplex } from 'node:stream';
import { toError } from '../../errors.ts';
import { singleFlight } from '../../util/async.ts';
import type { RoomdReplies } from '../../wire/replies.ts';
import { Requester } from '../../wire/requester.ts';
import type { EngineHealth } from './engine-health.ts';
import type { RoomOwnership } from '../room-ownership.ts';

const TICK_MS = 1000;
/** These are counted in timer ticks and not by the clock, so that a pause in the gateway is not blamed on roomd. */
const BUSY_HEARTBEAT_TICKS = 2;
const IDLE_HEARTBEAT_TICKS = 15;
const MAX_SILENT_TICKS = 15;

/** What a connection needs from its container. */
export interface ConnectionOwner {
  streamHealth: EngineHealth;
  ownership: RoomOwnership;
  /** The operations whose output roomd may discard. The connection removes each one when it has told roomd. */
  operationsToForget: string[];
  onStatus(status: RoomdReplies['status']): void;
}

/** A connection to roomd with a heartbeat. It closes when roomd stops responding. */
export class RoomdConnection extends Requester {
  #ticksSinceHeartbeat = 0;
  #silentTicks: number | undefined;

  constructor(
    stream: Duplex,
    isReconnect: boolean,
    private readonly owner: ConnectionOwner,
  ) {
    super(stream, isReconnect);
    const timer = setInterval(() => this.#tick(), TICK_MS).unref();
    void this.closed.then(() => clearInterval(timer));
  }

  readonly fetchStatus = singleFlight(async (): Promise<RoomdReplies['status']> => {
    this.#ticksSinceHeartbeat = this.#silentTicks = 0;
    const release = this.owner.operationsToForget.splice(0);
    try {
      const status = await this.open('status', { release }).reply;
      this.owner.onStatus(status);
      return status;
    } catch (error) {
      this.owner.operationsToForget.push(...release);
      this.close(toError(error));
      throw error;
    } finally {
      this.#silentTicks = undefined;
    }
  });

  #tick(): void {
    this.owner.ownership.releaseRoomsIfExpired();
    if (!this.owner.ownership.isValid) return;
    if (this.#silentTicks === undefined) {
      const isDue =
        ++this.#ticksSinceHeartbeat >= (this.pendingCount > 0 ? BUSY_HEARTBEAT_TICKS : IDLE_HEARTBEAT_TICKS);
      // Each new command carries the pending releases with it, so a separate request is needed only when none comes.
      const isQuiet = performance.now() - this.lastReceivedAt > TICK_MS / 2;
      if (isDue || (isQuiet && this.owner.operationsToForget.length > 0)) this.fetchStatus().catch(() => {});
    } else if (this.owner.streamHealth.isDown) this.#silentTicks = 0;
    else if (++this.#silentTicks > MAX_SILENT_TICKS)
      this.close(new Error(`did not answer for ${MAX_SILENT_TICKS} s`));
  }
}
