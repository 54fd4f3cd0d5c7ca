import { RequestError, WORKSPACE } from '../wire/requests.ts';
import { diskUsage, ENTRY_BYTES, freeBytes, MEASURED, volumeCapacity } from './disk-usage.ts';
import { otherPids } from './processes.ts';

const TICK_MS = 50;
/** While the disk is filling. */
const FAST_TICK_MS = 10;
const FILLING_BYTES = 1024 * 1024;
/** After a quick command, which has seldom left a process behind. */
const SLOW_TICK_MS = 250;
const MEASURE_EVERY_MS = 1000;
const MAX_FAILURES = 5;
/** What may be added to a full workspace: `git clean` needs a lock file, and a file system adds blocks of its own. */
const SLACK = 64 * 1024;

const size = (bytes: number) => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

/**
 * What the kernel already bounds in the spaces: the content of files, in each space that has a hard limit.
 * Their entries are not part of it, since a limit on blocks does not bound inodes.
 */
async function boundedInSpaces(quota: number): Promise<number> {
  const limited = MEASURED.filter((folder) => folder !== WORKSPACE && volumeCapacity(folder) <= 2 * quota);
  const { bytes, entries } = await diskUsage(false, limited);
  return bytes - entries * ENTRY_BYTES;
}

/**
 * Keeps the workspace and the spaces near their quota, which lies below any hard limit that the engine has.
 *
 * Measuring walks the whole workspace. The free space of the disk is one system call, and what the disk
 * has lost since the last walk says how much the workspace may have gained. So the guard walks as soon as
 * that could pass the quota, and otherwise now and then, since other rooms' deletions can hide a gain.
 */
export class DiskGuard {
  #measured: { bytes: number; entries: number; at: number; tookMs: number } | undefined;
  #measuring: Promise<number> | undefined;
  /** Commands are stopped above this: just past the quota, or the present size of a workspace that is over it. */
  #ceiling = 0;
  /** By folder, since a volume with a hard limit has free space of its own. */
  readonly #free = new Map<string, number>();
  #mayHaveGained = 0;
  /** What roomd's own writes have taken since the last walk began. */
  #granted = 0;
  /** The size of the files that writes under way will replace. */
  #leaving = 0;
  #failures = 0;
  #activeAt = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly quota: number | null,
    private readonly onExceeded: () => void,
  ) {}

  get isFull(): boolean {
    return (this.#measured?.bytes ?? 0) >= (this.quota ?? Infinity);
  }

  /**
   * Over the quota, commands still run, so that `rm` can. They cannot pile one overshoot on another.
   * Only a command can delete from a space, so what the kernel bounds there is no reason to refuse one.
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

  /** Looks at the disk many times a second, until no process is left and one walk has seen what they did. */
  watch(): void {
    clearTimeout(this.#timer);
    this.#activeAt = performance.now();
    this.#lookIn(FAST_TICK_MS);
  }

  /** One look at the disk, for a command that may yet turn out to be quick. */
  glance(): void {
    if (this.quota !== null && this.#lookAtDisk() > FILLING_BYTES) this.watch();
  }

  /** Walks if the quota may be passed, or if that takes little time next to `durationMs`. */
  async afterCommand(durationMs: number): Promise<void> {
    if (this.quota === null) return;
    this.#activeAt = performance.now();
    if (!this.#timer) this.#lookIn(SLOW_TICK_MS);
    const walkIsCheap = (this.#measured?.entries ?? 0) < durationMs;
    if (walkIsCheap || this.#mayBeOver()) await this.#measureAfresh().catch(() => {});
  }

  /** While `write` runs, the file that it replaces does not count. */
  async replacing<T>(bytes: number, write: () => Promise<T>): Promise<T> {
    this.#leaving += bytes;
    try {
      return await write();
    } finally {
      this.#leaving -= bytes;
      // The write may have failed, and the file stayed. At worst this costs a walk.
      this.#granted += bytes;
    }
  }

  /** Grants space to one of roomd's own writes, provided that `bytesToCome` would fit as well. */
  async take(bytes: number, bytesToCome = 0): Promise<void> {
    const { quota } = this;
    if (quota === null) return;
    const fits = (used: number) => used + this.#granted + bytes + bytesToCome <= quota;
    if (!this.#measured || !fits(this.#measured.bytes + this.#mayHaveGained)) {
      const used = await this.#measureAfresh();
      if (!fits(used)) {
        throw new RequestError(
          'quota_exceeded',
          `That does not fit in the room's disk quota of ${size(quota)}. Delete files to make room.`,
        );
      }
    }
    this.#granted += bytes;
  }

  /** Files were deleted: a ceiling above the quota must come down with them. */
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
    // A walk that fails, as when a command changes permissions under it, is tried again at the next tick.
    if (due || (this.#mayBeOver() && now - at > 2 * tookMs)) this.#measure().catch(() => {});
  }

  #mayBeOver(): boolean {
    this.#lookAtDisk();
    return (this.#measured?.bytes ?? 0) + this.#mayHaveGained > this.#ceiling;
  }

  /** Gives what the volumes have lost since the last look. A shared disk counts once for each, which brings a walk forward. */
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

  /** A walk that is under way may have passed what has changed since. */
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
      // A command that keeps the workspace from being measured must not be free to fill it.
      if (++this.#failures >= MAX_FAILURES && this.#mayBeOver()) this.onExceeded();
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
