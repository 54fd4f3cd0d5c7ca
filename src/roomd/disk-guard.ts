import { RequestError, WORKSPACE } from '../wire/requests.ts';
import { diskUsage, ENTRY_BYTES, freeBytes, MEASURED, volumeCapacity } from './disk-usage.ts';
import { otherPids } from './processes.ts';

const TICK_MS = 50;
/** The polling interval while the disk is filling up. */
const FAST_TICK_MS = 10;
/** The disk counts as filling up if it loses more than this between two samples. */
const FILLING_BYTES = 1024 * 1024;
/** The polling interval after a quick command, which rarely leaves a process running. */
const SLOW_TICK_MS = 250;
const MEASURE_EVERY_MS = 1000;
const MAX_FAILURES = 5;
/** How much a full workspace may still grow: `git clean` needs a lock file, and file systems add their own blocks. */
const SLACK = 64 * 1024;

const size = (bytes: number) => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

/**
 * Returns how much of the spaces' usage the kernel already limits: the file contents in each space with a hard limit.
 * The cost of the entries themselves is excluded, because a limit on blocks does not limit inodes.
 */
async function boundedInSpaces(quota: number): Promise<number> {
  const limited = MEASURED.filter((folder) => folder !== WORKSPACE && volumeCapacity(folder) <= 2 * quota);
  const { bytes, entries } = await diskUsage(false, limited);
  return bytes - entries * ENTRY_BYTES;
}

/**
 * Enforces the disk quota on the workspace and the spaces. The quota is lower than the engine's hard limit, if any.
 *
 * An exact measurement walks the whole workspace, which is slow. Sampling the disk's free space takes one system call,
 * and the space lost since the last walk shows how much the workspace may have grown. So the guard samples often, and
 * walks as soon as that growth could exceed the quota. It also walks periodically, because deletions in other rooms on
 * the same disk can offset the growth.
 */
export class DiskGuard {
  #measured: { bytes: number; entries: number; at: number; tookMs: number } | undefined;
  #measuring: Promise<number> | undefined;
  /** Commands are killed above this usage. It is just above the quota, or above the current usage if that is higher. */
  #ceiling = 0;
  /** The last sample for each directory. A volume with a hard limit has its own free space. */
  readonly #free = new Map<string, number>();
  /** The free space lost since the last walk began. */
  #mayHaveGained = 0;
  /** The bytes reserved for roomd's own writes since the last walk began. */
  #granted = 0;
  /** The total size of the files that writes in progress will replace. */
  #leaving = 0;
  #failures = 0;
  #activeAt = 0;
  #timer: NodeJS.Timeout | undefined;

  /** A `quota` of `null` disables the guard. */
  constructor(
    private readonly quota: number | null,
    private readonly onExceeded: () => void,
  ) {}

  get isFull(): boolean {
    return (this.#measured?.bytes ?? 0) >= (this.quota ?? Infinity);
  }

  /**
   * Throws a `RequestError` if the usage is more than twice the quota. Below that, commands still run so that `rm` can
   * free space, and the cap stops repeated overshoots from adding up. Usage in spaces that the kernel already limits is
   * not counted, because only a command can delete files from a space.
   */
  async beforeCommand(): Promise<void> {
    if (this.quota === null) return;
    const known = this.#measured?.bytes ?? Infinity;
    const bytes = known > this.quota ? await this.#measure() : known;
    if (bytes <= 2 * this.quota || bytes - (await boundedInSpaces(this.quota)) <= 2 * this.quota) return;
    const hasSpaces = MEASURED.length > 1;
    throw new RequestError(
      'quota_exceeded',
      `The workspace${hasSpaces ? ' with its spaces' : ''} holds ${size(bytes)}, ` +
        `over twice its disk quota of ${size(this.quota)}. ` +
        'No command runs until files are deleted with workspace_delete' +
        (hasSpaces ? ', or an operator deletes a space.' : '.'),
    );
  }

  /** Samples the disk many times a second, until no processes are left and a walk has measured what they wrote. */
  watch(): void {
    clearTimeout(this.#timer);
    this.#activeAt = performance.now();
    this.#lookIn(FAST_TICK_MS);
  }

  /** Samples the disk once, for a command that may still turn out to be quick. Starts watching if it is filling up. */
  glance(): void {
    if (this.quota !== null && this.#lookAtDisk() > FILLING_BYTES) this.watch();
  }

  /** Measures the usage if the quota may have been exceeded, or if a walk is cheap compared with `durationMs`. */
  async afterCommand(durationMs: number): Promise<void> {
    if (this.quota === null) return;
    this.#activeAt = performance.now();
    if (!this.#timer) this.#lookIn(SLOW_TICK_MS);
    const walkIsCheap = (this.#measured?.entries ?? 0) < durationMs;
    if (walkIsCheap || this.#estimateUsage() > this.#ceiling) await this.#measureAfresh().catch(() => {});
  }

  /** Runs `write`. Until it finishes, the `bytes` of the file that it replaces do not count towards the quota. */
  async replacing<T>(bytes: number, write: () => Promise<T>): Promise<T> {
    this.#leaving += bytes;
    try {
      return await write();
    } finally {
      this.#leaving -= bytes;
      // Count the old file again, in case the write failed and left it in place. At worst, this causes an extra walk.
      this.#granted += bytes;
    }
  }

  /** Reserves `bytes` for one of roomd's own writes. Throws a `RequestError` unless `upcomingBytes` would fit too. */
  async take(bytes: number, bytesToCome = 0): Promise<void> {
    const { quota } = this;
    if (quota === null) return;
    const fits = (used: number) => used + this.#granted + bytes + bytesToCome <= quota;
    if (!this.#measured || !fits(this.#measured.bytes + this.#mayHaveGained)) {
      const used = await this.#measureAfresh();
      if (!fits(used)) {
        throw new RequestError(
          'quota_exceeded',
          `That does not fit in the room's disk quota of ${size(quota)}. Delete files to free space.`,
        );
      }
    }
    this.#granted += bytes;
  }

  /** Measures a full workspace again after a deletion, so that a raised kill threshold drops with the usage. */
  async freed(): Promise<void> {
    if (this.isFull) await this.#measureAfresh();
  }

  #lookIn(ms: number): void {
    if (this.quota !== null) this.#timer = setTimeout(() => this.#tick(), ms);
  }

  #tick(): void {
    const now = performance.now();
    const { at = 0, tookMs = 0 } = this.#measured ?? {};
    const busy = otherPids().length > 0;
    this.#timer = undefined;
    if (busy) this.#activeAt = now;
    else if (at > this.#activeAt) return;
    this.#lookIn(!busy ? SLOW_TICK_MS : this.#lookAtDisk() > FILLING_BYTES ? FAST_TICK_MS : TICK_MS);
    const due = now - at > Math.max(MEASURE_EVERY_MS, 20 * tookMs);
    // A walk can fail, for example if a command changes permissions during it. The next tick tries again.
    if (due || (this.#estimateUsage() > this.#ceiling && now - at > 2 * tookMs))
      this.#measure().catch(() => {});
  }

  /** Samples the free space, and returns the last measured usage plus the possible growth since then. */
  #estimateUsage(): number {
    this.#lookAtDisk();
    return (this.#measured?.bytes ?? 0) + this.#mayHaveGained;
  }

  /**
   * Returns the free space that the volumes have lost since the last sample, and adds it to the possible growth.
   * A disk that several volumes share is counted once for each of them, which only triggers a walk sooner.
   */
  #lookAtDisk(): number {
    let lost = 0;
    for (const folder of MEASURED) {
      const free = freeBytes(folder);
      lost += Math.max(0, (this.#free.get(folder) ?? 0) - free);
      this.#free.set(folder, free);
    }
    this.#mayHaveGained += lost;
    return lost;
  }

  /** Measures with a new walk, because a walk that is already running may have missed the latest changes. */
  async #measureAfresh(): Promise<number> {
    await this.#measuring?.catch(() => {});
    return this.#measure();
  }

  #measure(): Promise<number> {
    return (this.#measuring ??= this.#walk().finally(() => (this.#measuring = undefined)));
  }

  async #walk(): Promise<number> {
    const quota = this.quota ?? Infinity;
    const at = performance.now();
    this.#lookAtDisk();
    const gained = this.#mayHaveGained;
    this.#mayHaveGained = this.#granted = 0;
    const usage = await diskUsage(true).catch((error: unknown) => {
      this.#mayHaveGained += gained;
      this.#failures++;
      // A command must not be able to fill the workspace by making every measurement fail.
      if (this.#failures >= MAX_FAILURES && this.#estimateUsage() > this.#ceiling) this.onExceeded();
      throw error;
    });
    this.#failures = 0;
    usage.bytes -= this.#leaving;
    const exceeded = this.#measured !== undefined && usage.bytes > this.#ceiling;
    const present = Math.max(usage.bytes, quota) + SLACK;
    this.#ceiling = exceeded || !this.#measured ? present : Math.min(this.#ceiling, present);
    this.#measured = { ...usage, at, tookMs: performance.now() - at };
    if (exceeded) this.onExceeded();
    return usage.bytes;
  }
}
