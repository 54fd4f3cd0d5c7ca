import { type Engine, engineUnavailable } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import type { Log } from '../telemetry/log.ts';
import { shared } from '../waiting.ts';

export const HEALTH_EVERY_MS = 2000;
const PING_MS = 3000;

/** Whether the engine answers. A hung engine shows only as silence, so those who wait on it are told from here. */
export class EngineHealth {
  #down = false;
  readonly #waiters = new Set<(error: Error) => void>();
  onRecovery = () => {};

  constructor(
    private readonly engine: Engine,
    private readonly log: Log,
  ) {}

  get down(): boolean {
    return this.#down;
  }

  readonly check = shared(async (): Promise<boolean> => {
    const wasDown = this.#down;
    try {
      // Twice, since one missed deadline may be the gateway's own pause.
      await this.engine.ping(PING_MS).catch(() => this.engine.ping(PING_MS));
      this.#down = false;
    } catch (error) {
      this.#down = true;
      const cause = error instanceof Error ? (error.cause ?? error) : error;
      if (!wasDown) this.log.error({ cause: messageOf(cause) }, 'the engine does not answer');
      for (const reject of this.#waiters) reject(engineUnavailable());
      this.#waiters.clear();
    }
    if (wasDown && !this.#down) {
      this.log.info('the engine answers again');
      this.onRecovery();
    }
    return !this.#down;
  });

  assertUp(): void {
    if (this.#down) throw engineUnavailable();
  }

  /** Calls `listener` if the engine is found down, unless the function that this returns was called first. */
  whenDown(listener: (error: Error) => void): () => void {
    this.#waiters.add(listener);
    return () => void this.#waiters.delete(listener);
  }

  /** Stops waiting for `work` if the engine is found down. */
  guard<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => void work.then(resolve, reject).finally(this.whenDown(reject)));
  }
}
