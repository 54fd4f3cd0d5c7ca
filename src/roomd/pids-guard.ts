import { pidsInUse } from './cgroup.ts';
import { otherPids } from './processes.ts';

const TICK_MS = 20;
const TICKS_A_SECOND = 1000 / TICK_MS;

/** Holds the container near its `pids` where the engine has no such limit, by counting while anything runs. */
export class PidsGuard {
  #timer: NodeJS.Timeout | undefined;
  #ticks = 0;

  constructor(
    private readonly limit: number | undefined,
    private readonly onExceeded: () => void,
  ) {}

  watch(): void {
    const { limit } = this;
    this.#ticks = 0;
    if (limit !== undefined) this.#timer ??= setInterval(() => this.#tick(limit), TICK_MS);
  }

  #tick(limit: number): void {
    // Where the cgroup is not shown, threads go uncounted.
    if ((pidsInUse() || otherPids().length) > limit) this.onExceeded();
    if (++this.#ticks % TICKS_A_SECOND !== 0 || otherPids().length > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
