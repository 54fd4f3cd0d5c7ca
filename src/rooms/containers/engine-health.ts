import { type Engine, engineUnavailable } from '../../engines/engine.ts';
import { getErrorMessage } from '../../errors.ts';
import type { Log } from '../../telemetry/log.ts';
import { TypedEmitter } from '../../util/typed-emitter.ts';
import { singleFlight } from '../../util/async.ts';

export const HEALTH_CHECK_INTERVAL_MS = 2000;
const PING_TIMEOUT_MS = 3000;

/**
 * Tracks whether the engine responds. A hung engine never fails a request, so this class fails the callers that wait
 * on it.
 */
export class EngineHealth {
  #isDown = false;
  readonly #waiters = new Set<(error: Error) => void>();
  /** `recovered` is emitted when the engine answers again after it was down. */
  readonly events = new TypedEmitter<{ recovered: [] }>();

  constructor(
    private readonly engine: Engine,
    private readonly log: Log,
  ) {}

  get isDown(): boolean {
    return this.#isDown;
  }

  /** Pings the engine, and returns whether it is up. */
  readonly check = singleFlight(async (): Promise<boolean> => {
    const wasDown = this.#isDown;
    try {
      // Ping twice, because one timeout may be caused by a pause in the gateway itself.
      await this.engine.ping(PING_TIMEOUT_MS).catch(() => this.engine.ping(PING_TIMEOUT_MS));
      this.#isDown = false;
    } catch (error) {
      this.#isDown = true;
      const cause = error instanceof Error ? (error.cause ?? error) : error;
      if (!wasDown) this.log.error({ cause: getErrorMessage(cause) }, 'the engine does not answer');
      for (const reject of this.#waiters) reject(engineUnavailable());
      this.#waiters.clear();
    }
    if (wasDown && !this.#isDown) {
      this.log.info('the engine answers again');
      this.events.emit('recovered');
    }
    return !this.#isDown;
  });

  assertUp(): void {
    if (this.#isDown) throw engineUnavailable();
  }

  /** Calls `listener` once if the engine goes down. Returns a function that unsubscribes. */
  onDown(listener: (error: Error) => void): () => void {
    this.#waiters.add(listener);
    return () => void this.#waiters.delete(listener);
  }

  /** Returns the result of `work`, but rejects with `engine_unavailable` if the engine goes down first. */
  rejectIfDown<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => void work.then(resolve, reject).finally(this.onDown(reject)));
  }
}
