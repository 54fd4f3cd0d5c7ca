import type { Duplex } from 'node:stream';
import { asError } from '../errors.ts';
import { shared } from '../waiting.ts';
import type { Replies } from '../wire/replies.ts';
import { Requester } from '../wire/requester.ts';
import type { EngineHealth } from './engine-health.ts';
import type { Tenure } from './tenure.ts';

const TICK_MS = 1000;
/** These are counted in timer ticks and not by the clock, so that a pause in the gateway is not blamed on roomd. */
const ASK_WHEN_BUSY = 2;
const ASK_WHEN_IDLE = 15;
const SILENCE_LIMIT = 15;

/** What a connection needs from its container. */
export interface LinkOwner {
  health: EngineHealth;
  tenure: Tenure;
  /** The operations whose output roomd may discard. The connection removes each one when it has told roomd. */
  releases: string[];
  onStatus(status: Replies['status']): void;
}

/** A connection to roomd with a heartbeat. It closes when roomd stops responding. */
export class Link extends Requester {
  #sinceAsked = 0;
  #silentFor: number | undefined;

  constructor(
    stream: Duplex,
    resumed: boolean,
    private readonly owner: LinkOwner,
  ) {
    super(stream, resumed);
    const timer = setInterval(() => this.#tick(), TICK_MS).unref();
    void this.closed.then(() => clearInterval(timer));
  }

  readonly status = shared(async (): Promise<Replies['status']> => {
    this.#sinceAsked = this.#silentFor = 0;
    const release = this.owner.releases.splice(0);
    try {
      const status = await this.open('status', { release }).reply;
      this.owner.onStatus(status);
      return status;
    } catch (error) {
      this.owner.releases.push(...release);
      this.close(asError(error));
      throw error;
    } finally {
      this.#silentFor = undefined;
    }
  });

  #tick(): void {
    this.owner.tenure.releaseRoomsIfExpired();
    if (!this.owner.tenure.isValid) return;
    if (this.#silentFor === undefined) {
      const due = ++this.#sinceAsked >= (this.outstanding > 0 ? ASK_WHEN_BUSY : ASK_WHEN_IDLE);
      // Each new command carries the pending releases with it, so a separate request is needed only when none comes.
      const quiet = performance.now() - this.heardAt > TICK_MS / 2;
      if (due || (quiet && this.owner.releases.length > 0)) this.status().catch(() => {});
    } else if (this.owner.health.down) this.#silentFor = 0;
    else if (++this.#silentFor > SILENCE_LIMIT)
      this.close(new Error(`did not answer for ${SILENCE_LIMIT} s`));
  }
}
