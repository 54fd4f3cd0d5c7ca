import { StreamMask } from '../wire/mask.ts';
import type { Exit } from '../wire/replies.ts';
import { type Offsets, type StreamName, STREAMS } from '../wire/requests.ts';
import { Backlog, type Budget } from './backlog.ts';
import { memoryKills } from './cgroup.ts';
import type { Children, ExitStatus } from './children.ts';
import type { DiskGuard } from './disk-guard.ts';
import { type Launch, launch, openInput } from './launch.ts';
import { OutputPipe } from './pipes.ts';
import type { Plan } from './plan.ts';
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

  readonly #masks: Record<StreamName, StreamMask>;
  #open: OutputPipe[] = [];
  #running = false;
  #stoppedFor: Exit['stoppedFor'] = null;
  #stopping: Promise<void> | undefined;

  constructor(
    private readonly id: string,
    private readonly plan: Plan,
    budget: Budget,
    private readonly children: Children,
    private readonly disk: DiskGuard,
    secrets: Buffer[],
  ) {
    this.#masks = { stdout: new StreamMask(secrets), stderr: new StreamMask(secrets) };
    this.output = { stdout: new Backlog(budget), stderr: new Backlog(budget) };
  }

  /** Resolves once the first step runs. Where it throws, nothing ran. */
  async start(timeoutMs: number): Promise<void> {
    const killsBefore = memoryKills();
    const began = performance.now();
    const first = await this.#launch(this.plan.step(0));
    this.#running = true;
    const timeout = setTimeout(() => this.stop('timeout'), timeoutMs);
    const unwatch = this.#watch(began);

    const finish = async () => {
      const { exitCode, signal, ...more } = await this.#runToEnd(first.ended);
      const durationMs = performance.now() - began;
      this.#running = false;
      clearTimeout(timeout);
      unwatch();
      const unmet =
        exitCode !== null && !this.#stoppedFor
          ? await this.plan.deliver((bytes) => this.#take('stdout', bytes), exitCode !== 0)
          : undefined;
      this.plan.cleanUp();
      for (const stream of STREAMS) this.output[stream].append(this.#masks[stream].end());
      // A walk is not worth its time after a quick command, unless that may have met the limit on a file's size.
      await this.disk.afterCommand(
        durationMs >= QUICK_MS ? durationMs : exitCode === FILE_TOO_LARGE ? QUICK_MS : 0,
      );
      for (const stream of STREAMS) this.output[stream].keepTail();
      const tooLarge = signal === 'SIGXFSZ' || (exitCode === FILE_TOO_LARGE && this.disk.isFull);
      const stoppedFor = this.#stoppedFor ?? (tooLarge ? 'disk' : null);
      this.exit = {
        exitCode,
        signal,
        stoppedFor,
        durationMs,
        memoryKill: memoryKills() > killsBefore,
        unmet,
        ...more,
      };
      this.onChange();
    };
    void finish();
  }

  stop(reason: 'timeout' | 'cancel'): void {
    if (!this.#running) return;
    this.#stoppedFor ??= reason;
    this.#stopping ??= this.tree?.end();
  }

  blame(quota: 'disk' | 'pids'): void {
    this.#stoppedFor ??= quota;
  }

  stored(offsets: Offsets): void {
    for (const stream of STREAMS) this.output[stream].forgetBefore(offsets[stream]);
    this.#flow();
  }

  async #runToEnd(firstEnded: Promise<ExitStatus>): Promise<ExitStatus & Pick<Exit, 'step' | 'unmet'>> {
    let ending = await firstEnded;
    let step = 1;
    for (; step < this.plan.steps && ending.exitCode === 0 && !this.#stoppedFor; step++) {
      try {
        const { ended } = await this.#launch(this.plan.step(step));
        if (this.#stoppedFor) this.#stopping ??= this.tree?.end();
        ending = await ended;
      } catch (error) {
        return { exitCode: null, signal: null, step: step + 1, unmet: this.plan.explain(error, step) };
      }
    }
    // What earlier steps left in the background goes too.
    if (this.#stoppedFor && !this.#stopping && this.plan.steps > 1)
      await new ProcessTree(undefined, this.id).end();
    return { ...ending, ...(this.plan.steps > 1 && { step }) };
  }

  async #launch(command: Launch): Promise<{ ended: Promise<ExitStatus> }> {
    // Where a file is the output, it takes the place of what the command prints.
    const [stdout, stderr] = [
      this.#pipe(this.plan.hasOutputFile ? 'stderr' : 'stdout'),
      this.#pipe('stderr'),
    ];
    const drain = () => [stdout, stderr].forEach((pipe) => pipe.drain());
    const stdin = openInput(command.stdin);
    const child = await launch(this.children, command, [stdin, stdout.childEnd, stderr.childEnd]).catch(
      (error: unknown) => {
        drain();
        throw error;
      },
    );
    this.#open = [stdout, stderr];
    this.tree = new ProcessTree(child.pid, this.id);
    if (this.lasting) this.#flow();
    const ended = child.exited.then(async (status) => {
      await this.#stopping;
      this.#open = [];
      this.tree = undefined;
      drain();
      return status;
    });
    return { ended };
  }

  #watch(began: number): () => void {
    let watcher = setInterval(() => {
      for (const pipe of this.#open) pipe.poll();
      this.disk.glance();
      const talkative = this.output.stdout.total + this.output.stderr.total >= TALKATIVE_BYTES;
      if (!talkative && performance.now() - began < QUICK_MS) return;
      clearInterval(watcher);
      this.lasting = true;
      this.disk.watch();
      this.#flow();
      this.onChange();
      // A pause ends when the gateway stores output, and also when it turns out to be away.
      watcher = setInterval(() => this.#flow(), RESUME_CHECK_MS);
    }, POLL_MS);
    return () => clearInterval(watcher);
  }

  #take(stream: StreamName, bytes: Buffer): void {
    this.output[stream].append(this.#masks[stream].push(bytes));
  }

  #pipe(stream: StreamName): OutputPipe {
    return new OutputPipe((bytes) => {
      this.#take(stream, bytes);
      if (this.lasting) this.onChange();
      return !this.output[stream].mustPause;
    });
  }

  #flow(): void {
    this.#open.forEach((pipe, at) => {
      if (!this.output[at === 0 && !this.plan.hasOutputFile ? 'stdout' : 'stderr'].mustPause) pipe.flow();
    });
  }
}
