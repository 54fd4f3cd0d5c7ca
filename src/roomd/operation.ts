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

/**
 * Most commands finish within this time, even on a busy host. Until then, a command's pipes are polled directly, which
 * avoids the cost of registering them with the event loop.
 */
const QUICK_MS = 100;
const POLL_MS = 20;
/** A command that has written this much may be blocked on a full pipe, so it switches to streaming right away. */
const TALKATIVE_BYTES = 16 * 1024;
const RESUME_CHECK_MS = 500;
/** The exit code with which a shell reports that SIGXFSZ (file size limit exceeded) killed its child. */
const FILE_TOO_LARGE = 128 + 25;

/** Runs the steps of one command, and holds its output and exit status until the gateway has stored them. */
export class Operation {
  readonly output: Record<StreamName, Backlog>;
  /** The processes of the step that is running, if any. */
  tree: ProcessTree | undefined;
  /** Whether output is sent as it arrives. This starts once the command outlasts `QUICK_COMMAND_MS` or writes a lot. */
  lasting = false;
  exit: Exit | undefined;

  readonly #masks: Record<StreamName, StreamMask>;
  #changeListener: (() => void) | undefined;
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

  /** Starts the command, and resolves once its first step is running. If it rejects, nothing was run. */
  async start(timeoutMs: number): Promise<void> {
    const killsBefore = memoryKills();
    const began = performance.now();
    const first = await this.#launch(this.plan.prepareStep(0));
    this.#running = true;
    const timeout = setTimeout(() => this.stop('timeout'), timeoutMs);
    const unwatch = this.#watch(began);

    const finish = async () => {
      const { exitCode, signal, ...more } = await this.#runToEnd(first.ended);
      const durationMs = performance.now() - began;
      this.#running = false;
      clearTimeout(timeout);
      unwatch();
      const failureReason =
        exitCode !== null && !this.#stoppedFor
          ? await this.plan.deliver((bytes) => this.#take('stdout', bytes), exitCode !== 0)
          : undefined;
      this.plan.cleanUp();
      for (const stream of STREAMS) this.output[stream].append(this.#masks[stream].end());
      // A quick command does not justify a walk of the workspace, unless it may have hit the file size limit.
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
        unmet: failureReason,
        ...more,
      };
      this.#changeListener?.();
    };
    void finish();
  }

  /**
   * Sets the listener that is called when streaming starts, when streamed output arrives, and when the command exits.
   * A run has only one consumer at a time. The previous listener is called once more, so that it can stop waiting.
   */
  replaceChangeListener(listener: () => void): void {
    this.#changeListener?.();
    this.#changeListener = listener;
  }

  /** Frees the buffered output, and any that arrives later, because the gateway will not read it. */
  discardOutput(): void {
    const discard = () => this.stored({ stdout: Infinity, stderr: Infinity });
    this.replaceChangeListener(discard);
    discard();
  }

  /** Terminates the command's processes. Does nothing if the command is not running. */
  stop(reason: 'timeout' | 'cancel'): void {
    if (!this.#running) return;
    this.#stoppedFor ??= reason;
    this.#stopping ??= this.tree?.end();
  }

  /** Records an exceeded quota as the reason for stopping. The caller kills the processes. */
  blame(quota: 'disk' | 'pids'): void {
    this.#stoppedFor ??= quota;
  }

  /** Frees the output before `offsets`, which the gateway has stored, and resumes the command if it was paused. */
  stored(offsets: Offsets): void {
    for (const stream of STREAMS) this.output[stream].forgetBefore(offsets[stream]);
    this.#flow();
  }

  async #runToEnd(firstEnded: Promise<ExitStatus>): Promise<ExitStatus & Pick<Exit, 'step' | 'unmet'>> {
    let ending = await firstEnded;
    let step = 1;
    for (; step < this.plan.steps && ending.exitCode === 0 && !this.#stoppedFor; step++) {
      try {
        const { ended } = await this.#launch(this.plan.prepareStep(step));
        if (this.#stoppedFor) this.#stopping ??= this.tree?.end();
        ending = await ended;
      } catch (error) {
        return { exitCode: null, signal: null, step: step + 1, unmet: this.plan.explain(error, step) };
      }
    }
    // If the run was stopped between steps, also terminate what the earlier steps left running in the background.
    if (this.#stoppedFor && !this.#stopping && this.plan.steps > 1)
      await new ProcessTree(undefined, this.id).end();
    return { ...ending, ...(this.plan.steps > 1 && { step }) };
  }

  async #launch(command: Launch): Promise<{ ended: Promise<ExitStatus> }> {
    // If an output file provides the standard output, then what the command prints there is treated as standard error.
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

  /** Polls the pipes and the disk until it is time to start streaming. Returns a function that stops the timers. */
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
      this.#changeListener?.();
      // A paused command resumes when the gateway stores output. This timer also resumes it if the gateway goes away.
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
      if (this.lasting) this.#changeListener?.();
      return !this.output[stream].mustPause;
    });
  }

  /** Starts or resumes reading from each pipe whose buffer has space. */
  #flow(): void {
    this.#open.forEach((pipe, at) => {
      if (!this.output[at === 0 && !this.plan.hasOutputFile ? 'stdout' : 'stderr'].mustPause) pipe.flow();
    });
  }
}
