import type { Exit } from '../wire/replies.ts';
import { type Offsets, type StreamName, STREAMS } from '../wire/requests.ts';
import { Backlog, type Budget } from './backlog.ts';
import { memoryKills } from './cgroup.ts';
import type { DiskGuard } from './disk-guard.ts';
import { type Launch, launch } from './launch.ts';
import type { Pipe, Pipes } from './pipes.ts';
import { ProcessTree } from './processes.ts';

/** Most commands end sooner than this, even on a busy host. Their pipes are read directly, with no watcher set up. */
const QUICK_MS = 100;
const POLL_MS = 20;
/** A command that has written this much may be waiting for its pipe, and gets a watcher at once. */
const TALKATIVE_BYTES = 16 * 1024;
const RESUME_CHECK_MS = 500;
/** How a shell reports a child that SIGXFSZ killed. */
const FILE_TOO_LARGE = 128 + 25;

/** One run of a command, from its start until the gateway has stored its result. */
export class Operation {
  readonly output: Record<StreamName, Backlog>;
  tree: ProcessTree | undefined;
  /** It has outlasted `QUICK_MS` or written much, so its output is sent as it comes. */
  lasting = false;
  exit: Exit | undefined;
  /** Called when there is output, when it turns out to be lasting, and at the exit. */
  onChange = () => {};

  #pipes: Record<StreamName, Pipe> | undefined;
  #stoppedFor: Exit['stoppedFor'] = null;
  #stopping: Promise<void> | undefined;

  constructor(
    private readonly id: string,
    budget: Budget,
  ) {
    this.output = { stdout: new Backlog(budget), stderr: new Backlog(budget) };
  }

  /** Resolves once the command runs. Where it throws, nothing ran. */
  async start(command: Launch, timeoutMs: number, pipes: Pipes, disk: DiskGuard): Promise<void> {
    const both = { stdout: this.#pipe(pipes, 'stdout'), stderr: this.#pipe(pipes, 'stderr') };
    const drain = () => Promise.all(STREAMS.map(async (stream) => both[stream].drain()));
    const killsBefore = memoryKills();
    const began = performance.now();
    const child = await launch(command, both.stdout, both.stderr).catch(async (error: unknown) => {
      await drain();
      throw error;
    });
    this.#pipes = both;
    this.tree = new ProcessTree(child.pid, this.id);

    const timeout = setTimeout(() => this.stop('timeout'), timeoutMs);
    let watcher = setInterval(() => {
      for (const stream of STREAMS) both[stream].poll();
      disk.glance();
      const talkative = this.output.stdout.total + this.output.stderr.total >= TALKATIVE_BYTES;
      if (!talkative && performance.now() - began < QUICK_MS) return;
      clearInterval(watcher);
      this.lasting = true;
      disk.watch();
      this.#flow();
      this.onChange();
      // A pause ends when the gateway stores output, and also when it turns out to be away.
      watcher = setInterval(() => this.#flow(), RESUME_CHECK_MS);
    }, POLL_MS);

    const finish = async (exitCode: number | null, signal: string | null) => {
      const durationMs = performance.now() - began;
      clearTimeout(timeout);
      clearTimeout(watcher);
      await this.#stopping;
      this.#pipes = this.tree = undefined;
      await drain();
      // A walk is not worth its time after a quick command, unless that may have met the limit on a file's size.
      const worthMs = durationMs >= QUICK_MS ? durationMs : exitCode === FILE_TOO_LARGE ? QUICK_MS : 0;
      await disk.afterCommand(worthMs);
      for (const stream of STREAMS) this.output[stream].keepTail();
      const stoppedFor =
        this.#stoppedFor ??
        (signal === 'SIGXFSZ' || (exitCode === FILE_TOO_LARGE && disk.isFull) ? 'disk' : null);
      this.exit = { exitCode, signal, stoppedFor, durationMs, memoryKill: memoryKills() > killsBefore };
      this.onChange();
    };
    child.once('exit', (exitCode, signal) => void finish(exitCode, signal));
  }

  stop(reason: 'timeout' | 'cancel'): void {
    if (!this.tree) return;
    this.#stoppedFor ??= reason;
    this.#stopping ??= this.tree.end();
  }

  blame(quota: 'disk' | 'pids'): void {
    this.#stoppedFor ??= quota;
  }

  stored(offsets: Offsets): void {
    for (const stream of STREAMS) this.output[stream].forgetBefore(offsets[stream]);
    this.#flow();
  }

  #pipe(pipes: Pipes, stream: StreamName): Pipe {
    return pipes.take((bytes) => {
      this.output[stream].append(bytes);
      if (this.lasting) this.onChange();
      return !this.output[stream].mustPause;
    });
  }

  #flow(): void {
    for (const stream of STREAMS) if (!this.output[stream].mustPause) this.#pipes?.[stream].flow();
  }
}
