import { countPidsInUse } from './cgroup.ts';
import { listOtherPids } from '../processes/process-tree.ts';

const TICK_MS = 20;
const TICKS_PER_SECOND = 1000 / TICK_MS;

/** Enforces the `pids` limit if the engine cannot. It polls while any process runs, so it allows an overshoot. */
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
    // If the cgroup is not exposed, fall back to counting processes, which misses their threads.
    if ((countPidsInUse() || listOtherPids().length) > limit) this.onExceeded();
    if (++this.#ticks % TICKS_PER_SECOND !== 0 || listOtherPids().length > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
