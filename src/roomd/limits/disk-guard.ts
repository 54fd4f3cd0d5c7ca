import { RequestError, WORKSPACE_DIR } from '../../wire/requests.ts';
import {
  measureDiskUsage,
  MIN_ENTRY_BYTES,
  readFreeBytes,
  MEASURED_DIRECTORIES,
  readVolumeCapacity,
} from './disk-usage.ts';
import { listOtherPids } from '../processes/process-tree.ts';

const TICK_MS = 50;
/** The polling interval while the disk is filling up. */
const FAST_TICK_MS = 10;
/** The disk counts as filling up if it loses more than this between two samples. */
const FILLING_THRESHOLD_BYTES = 1024 * 1024;
/** The polling interval after a quick command, which rarely leaves a process running. */
const SLOW_TICK_MS = 250;
/** A command must have run this long for each file in the workspace to justify walking it afterwards. */
const WALK_BUDGET_MS_PER_ENTRY = 1;
const MEASURE_INTERVAL_MS = 1000;
const MAX_FAILED_WALKS = 5;
/** How much a full workspace may still grow: `git clean` needs a lock file, and file systems add their own blocks. */
const SLACK_BYTES = 64 * 1024;

const formatMiB = (bytes: number) => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

/**
 * Returns how much of the spaces' usage the kernel already limits: the file contents in each space with a hard limit.
 * The cost of the entries themselves is excluded, because a limit on blocks does not limit inodes.
 */
async function measureKernelLimitedBytes(quota: number): Promise<number> {
  const limitedSpaces = MEASURED_DIRECTORIES.filter(
    (directory) => directory !== WORKSPACE_DIR && readVolumeCapacity(directory) <= 2 * quota,
  );
  const { bytes, entries } = await measureDiskUsage(false, limitedSpaces);
  return bytes - entries * MIN_ENTRY_BYTES;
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
  #lastMeasurement: { bytes: number; entries: number; at: number; tookMs: number } | undefined;
  #pendingWalk: Promise<number> | undefined;
  /** Commands are killed above this usage. It is just above the quota, or above the current usage if that is higher. */
  #killThreshold = 0;
  /** The last sample for each directory. A volume with a hard limit has its own free space. */
  readonly #lastFreeBytes = new Map<string, number>();
  /** The free space lost since the last walk began. */
  #possibleGrowth = 0;
  /** The bytes reserved for roomd's own writes since the last walk began. */
  #reservedBytes = 0;
  /** The total size of the files that writes in progress will replace. */
  #replacedBytes = 0;
  #failedWalks = 0;
  #lastActiveAt = 0;
  #timer: NodeJS.Timeout | undefined;

  /** A `quota` of `null` disables the guard. */
  constructor(
    private readonly quota: number | null,
    private readonly onExceeded: () => void,
  ) {}

  get isFull(): boolean {
    return (this.#lastMeasurement?.bytes ?? 0) >= (this.quota ?? Infinity);
  }

  /**
   * Throws a `RequestError` if the usage is more than twice the quota. Below that, commands still run so that `rm` can
   * free space, and the cap stops repeated overshoots from adding up. Usage in spaces that the kernel already limits is
   * not counted, because only a command can delete files from a space.
   */
  async beforeCommand(): Promise<void> {
    if (this.quota === null) return;
    const lastMeasuredBytes = this.#lastMeasurement?.bytes ?? Infinity;
    const bytes = lastMeasuredBytes > this.quota ? await this.#measure() : lastMeasuredBytes;
    if (bytes <= 2 * this.quota || bytes - (await measureKernelLimitedBytes(this.quota)) <= 2 * this.quota)
      return;
    const hasSpaces = MEASURED_DIRECTORIES.length > 1;
    throw new RequestError(
      'quota_exceeded',
      `The workspace${hasSpaces ? ' with its spaces' : ''} holds ${formatMiB(bytes)}, ` +
        `over twice its disk quota of ${formatMiB(this.quota)}. ` +
        'No command runs until files are deleted with workspace_delete' +
        (hasSpaces ? ', or an operator deletes a space.' : '.'),
    );
  }

  /** Samples the disk many times a second, until no processes are left and a walk has measured what they wrote. */
  watch(): void {
    clearTimeout(this.#timer);
    this.#lastActiveAt = performance.now();
    this.#scheduleTick(FAST_TICK_MS);
  }

  /** Samples the disk once, for a command that may still turn out to be quick. Starts watching if it is filling up. */
  sampleOnce(): void {
    if (this.quota !== null && this.#sampleFreeSpace() > FILLING_THRESHOLD_BYTES) this.watch();
  }

  /** Measures the usage if the quota may have been exceeded, or if a walk of the workspace fits in `walkBudgetMs`. */
  async afterCommand(walkBudgetMs: number): Promise<void> {
    if (this.quota === null) return;
    this.#lastActiveAt = performance.now();
    if (!this.#timer) this.#scheduleTick(SLOW_TICK_MS);
    const isWalkCheap = (this.#lastMeasurement?.entries ?? 0) * WALK_BUDGET_MS_PER_ENTRY < walkBudgetMs;
    if (isWalkCheap || this.#estimateUsage() > this.#killThreshold) await this.#remeasure().catch(() => {});
  }

  /** Runs `write`. Until it finishes, the `bytes` of the file that it replaces do not count towards the quota. */
  async whileReplacing<T>(bytes: number, write: () => Promise<T>): Promise<T> {
    this.#replacedBytes += bytes;
    try {
      return await write();
    } finally {
      this.#replacedBytes -= bytes;
      // Count the old file again, in case the write failed and left it in place. At worst, this causes an extra walk.
      this.#reservedBytes += bytes;
    }
  }

  /** Reserves `bytes` for one of roomd's own writes. Throws a `RequestError` unless `upcomingBytes` would fit too. */
  async reserve(bytes: number, upcomingBytes = 0): Promise<void> {
    const { quota } = this;
    if (quota === null) return;
    const fits = (used: number) => used + this.#reservedBytes + bytes + upcomingBytes <= quota;
    if (!this.#lastMeasurement || !fits(this.#lastMeasurement.bytes + this.#possibleGrowth)) {
      const used = await this.#remeasure();
      if (!fits(used)) {
        throw new RequestError(
          'quota_exceeded',
          `That does not fit in the room's disk quota of ${formatMiB(quota)}. Delete files to free space.`,
        );
      }
    }
    this.#reservedBytes += bytes;
  }

  /** Measures a full workspace again after a deletion, so that a raised kill threshold drops with the usage. */
  async afterDelete(): Promise<void> {
    if (this.isFull) await this.#remeasure();
  }

  #scheduleTick(ms: number): void {
    if (this.quota !== null) this.#timer = setTimeout(() => this.#tick(), ms);
  }

  #tick(): void {
    const now = performance.now();
    const { at = 0, tookMs = 0 } = this.#lastMeasurement ?? {};
    const hasProcesses = listOtherPids().length > 0;
    this.#timer = undefined;
    if (hasProcesses) this.#lastActiveAt = now;
    else if (at > this.#lastActiveAt) return;
    this.#scheduleTick(
      !hasProcesses
        ? SLOW_TICK_MS
        : this.#sampleFreeSpace() > FILLING_THRESHOLD_BYTES
          ? FAST_TICK_MS
          : TICK_MS,
    );
    const isWalkDue = now - at > Math.max(MEASURE_INTERVAL_MS, 20 * tookMs);
    // A walk can fail, for example if a command changes permissions during it. The next tick tries again.
    if (isWalkDue || (this.#estimateUsage() > this.#killThreshold && now - at > 2 * tookMs))
      this.#measure().catch(() => {});
  }

  /** Samples the free space, and returns the last measured usage plus the possible growth since then. */
  #estimateUsage(): number {
    this.#sampleFreeSpace();
    return (this.#lastMeasurement?.bytes ?? 0) + this.#possibleGrowth;
  }

  /**
   * Returns the free space that the volumes have lost since the last sample, and adds it to the possible growth.
   * A disk that several volumes share is counted once for each of them, which only triggers a walk sooner.
   */
  #sampleFreeSpace(): number {
    let lostBytes = 0;
    for (const directory of MEASURED_DIRECTORIES) {
      const free = readFreeBytes(directory);
      lostBytes += Math.max(0, (this.#lastFreeBytes.get(directory) ?? 0) - free);
      this.#lastFreeBytes.set(directory, free);
    }
    this.#possibleGrowth += lostBytes;
    return lostBytes;
  }

  /** Measures with a new walk, because a walk that is already running may have missed the latest changes. */
  async #remeasure(): Promise<number> {
    await this.#pendingWalk?.catch(() => {});
    return this.#measure();
  }

  #measure(): Promise<number> {
    return (this.#pendingWalk ??= this.#walk().finally(() => (this.#pendingWalk = undefined)));
  }

  async #walk(): Promise<number> {
    const quota = this.quota ?? Infinity;
    const at = performance.now();
    this.#sampleFreeSpace();
    const previousGrowth = this.#possibleGrowth;
    this.#possibleGrowth = this.#reservedBytes = 0;
    const usage = await measureDiskUsage(true).catch((error: unknown) => {
      this.#possibleGrowth += previousGrowth;
      this.#failedWalks++;
      // A command must not be able to fill the workspace by making every measurement fail.
      if (this.#failedWalks >= MAX_FAILED_WALKS && this.#estimateUsage() > this.#killThreshold)
        this.onExceeded();
      throw error;
    });
    this.#failedWalks = 0;
    usage.bytes -= this.#replacedBytes;
    const isExceeded = this.#lastMeasurement !== undefined && usage.bytes > this.#killThreshold;
    const currentThreshold = Math.max(usage.bytes, quota) + SLACK_BYTES;
    this.#killThreshold =
      isExceeded || !this.#lastMeasurement
        ? currentThreshold
        : Math.min(this.#killThreshold, currentThreshold);
    this.#lastMeasurement = { ...usage, at, tookMs: performance.now() - at };
    if (isExceeded) this.onExceeded();
    return usage.bytes;
  }
}
