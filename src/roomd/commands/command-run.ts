import { InjectedSecretRedactor } from '../../wire/redaction.ts';
import type { CommandExit } from '../../wire/replies.ts';
import { type StreamOffsets, type StreamName, STREAM_NAMES } from '../../wire/requests.ts';
import { OutputBuffer, type OutputBudget } from './output-buffer.ts';
import { countOomKills } from '../limits/cgroup.ts';
import type { ProcessManager, ExitStatus } from '../processes/process-manager.ts';
import type { DiskGuard } from '../limits/disk-guard.ts';
import { type LaunchSpec, launchProcess, openStdin } from '../processes/launch.ts';
import { OutputPipe } from '../processes/pipes.ts';
import type { RunPlan } from './run-plan.ts';
import { ProcessTree } from '../processes/process-tree.ts';

/**
 * Most commands finish within this time, even on a busy host. Until then, a command's pipes are polled directly, which
 * avoids the cost of registering them with the event loop.
 */
const QUICK_COMMAND_MS = 100;
const POLL_MS = 20;
/** A command that has written this much may be blocked on a full pipe, so it switches to streaming right away. */
const STREAMING_THRESHOLD_BYTES = 16 * 1024;
const RESUME_CHECK_MS = 500;
/** The exit code with which a shell reports that SIGXFSZ (file size limit exceeded) killed its child. */
const SIGXFSZ_EXIT_CODE = 128 + 25;

/** Runs the steps of one command, and holds its output and exit status until the gateway has stored them. */
export class CommandRun {
  readonly output: Record<StreamName, OutputBuffer>;
  /** The processes of the step that is running, if any. */
  processTree: ProcessTree | undefined;
  /** Whether output is sent as it arrives. This starts once the command outlasts `QUICK_COMMAND_MS` or writes a lot. */
  isStreaming = false;
  exit: CommandExit | undefined;

  readonly #redactors: Record<StreamName, InjectedSecretRedactor>;
  #changeListener: (() => void) | undefined;
  #openPipes: OutputPipe[] = [];
  #isRunning = false;
  #stopReason: CommandExit['stoppedFor'] = null;
  #termination: Promise<void> | undefined;

  constructor(
    private readonly operationId: string,
    private readonly plan: RunPlan,
    budget: OutputBudget,
    private readonly processManager: ProcessManager,
    private readonly diskGuard: DiskGuard,
    secrets: Buffer[],
  ) {
    this.#redactors = {
      stdout: new InjectedSecretRedactor(secrets),
      stderr: new InjectedSecretRedactor(secrets),
    };
    this.output = { stdout: new OutputBuffer(budget), stderr: new OutputBuffer(budget) };
  }

  /** Starts the command, and resolves once its first step is running. If it rejects, nothing was run. */
  async start(timeoutMs: number): Promise<void> {
    const oomKillsBefore = countOomKills();
    const startedAt = performance.now();
    const firstStep = await this.#launchStep(this.plan.prepareStep(0));
    this.#isRunning = true;
    const timeout = setTimeout(() => this.stop('timeout'), timeoutMs);
    const stopPolling = this.#startPolling(startedAt);

    const finish = async () => {
      const { exitCode, signal, ...stepDetails } = await this.#runRemainingSteps(firstStep.ended);
      const durationMs = performance.now() - startedAt;
      this.#isRunning = false;
      clearTimeout(timeout);
      stopPolling();
      const failureReason =
        exitCode !== null && !this.#stopReason
          ? await this.plan.readOutputFile((bytes) => this.#appendOutput('stdout', bytes), exitCode !== 0)
          : undefined;
      this.plan.cleanUp();
      for (const stream of STREAM_NAMES) this.output[stream].append(this.#redactors[stream].end());
      // A quick command does not justify a walk of the workspace, unless it may have hit the file size limit.
      const shouldMeasureDisk = durationMs >= QUICK_COMMAND_MS || exitCode === SIGXFSZ_EXIT_CODE;
      await this.diskGuard.afterCommand(shouldMeasureDisk ? Math.max(durationMs, QUICK_COMMAND_MS) : 0);
      for (const stream of STREAM_NAMES) this.output[stream].commitTail();
      const hitFileSizeLimit =
        signal === 'SIGXFSZ' || (exitCode === SIGXFSZ_EXIT_CODE && this.diskGuard.isFull);
      const stoppedFor = this.#stopReason ?? (hitFileSizeLimit ? 'disk' : null);
      this.exit = {
        exitCode,
        signal,
        stoppedFor,
        durationMs,
        memoryKill: countOomKills() > oomKillsBefore,
        unmet: failureReason,
        ...stepDetails,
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
    const discard = () => this.acknowledgeStored({ stdout: Infinity, stderr: Infinity });
    this.replaceChangeListener(discard);
    discard();
  }

  /** Terminates the command's processes. Does nothing if the command is not running. */
  stop(reason: 'timeout' | 'cancel'): void {
    if (!this.#isRunning) return;
    this.#stopReason ??= reason;
    this.#termination ??= this.processTree?.terminate();
  }

  /** Records an exceeded quota as the reason for stopping. The caller kills the processes. */
  markQuotaExceeded(quota: 'disk' | 'pids'): void {
    this.#stopReason ??= quota;
  }

  /** Frees the output before `offsets`, which the gateway has stored, and resumes the command if it was paused. */
  acknowledgeStored(offsets: StreamOffsets): void {
    for (const stream of STREAM_NAMES) this.output[stream].discardBefore(offsets[stream]);
    this.#resumePipes();
  }

  async #runRemainingSteps(
    firstEnded: Promise<ExitStatus>,
  ): Promise<ExitStatus & Pick<CommandExit, 'step' | 'unmet'>> {
    let exitStatus = await firstEnded;
    let step = 1;
    for (; step < this.plan.stepCount && exitStatus.exitCode === 0 && !this.#stopReason; step++) {
      try {
        const { ended } = await this.#launchStep(this.plan.prepareStep(step));
        if (this.#stopReason) this.#termination ??= this.processTree?.terminate();
        exitStatus = await ended;
      } catch (error) {
        return {
          exitCode: null,
          signal: null,
          step: step + 1,
          unmet: this.plan.describeStepFailure(error, step),
        };
      }
    }
    // If the run was stopped between steps, also terminate what the earlier steps left running in the background.
    if (this.#stopReason && !this.#termination && this.plan.stepCount > 1)
      await new ProcessTree(undefined, this.operationId).terminate();
    return { ...exitStatus, ...(this.plan.stepCount > 1 && { step }) };
  }

  async #launchStep(command: LaunchSpec): Promise<{ ended: Promise<ExitStatus> }> {
    // If an output file provides the standard output, then what the command prints there is treated as standard error.
    const [stdout, stderr] = [
      this.#openPipe(this.plan.hasOutputFile ? 'stderr' : 'stdout'),
      this.#openPipe('stderr'),
    ];
    const drain = () => [stdout, stderr].forEach((pipe) => pipe.drain());
    const stdin = openStdin(command.stdin);
    const child = await launchProcess(this.processManager, command, [
      stdin,
      stdout.childEnd,
      stderr.childEnd,
    ]).catch((error: unknown) => {
      drain();
      throw error;
    });
    this.#openPipes = [stdout, stderr];
    this.processTree = new ProcessTree(child.pid, this.operationId);
    if (this.isStreaming) this.#resumePipes();
    const ended = child.exited.then(async (status) => {
      await this.#termination;
      this.#openPipes = [];
      this.processTree = undefined;
      drain();
      return status;
    });
    return { ended };
  }

  /** Polls the pipes and the disk until it is time to start streaming. Returns a function that stops the timers. */
  #startPolling(startedAt: number): () => void {
    let timer = setInterval(() => {
      for (const pipe of this.#openPipes) pipe.poll();
      this.diskGuard.sampleOnce();
      const hasMuchOutput =
        this.output.stdout.totalBytes + this.output.stderr.totalBytes >= STREAMING_THRESHOLD_BYTES;
      if (!hasMuchOutput && performance.now() - startedAt < QUICK_COMMAND_MS) return;
      clearInterval(timer);
      this.isStreaming = true;
      this.diskGuard.watch();
      this.#resumePipes();
      this.#changeListener?.();
      // A paused command resumes when the gateway stores output. This timer also resumes it if the gateway goes away.
      timer = setInterval(() => this.#resumePipes(), RESUME_CHECK_MS);
    }, POLL_MS);
    return () => clearInterval(timer);
  }

  #appendOutput(stream: StreamName, bytes: Buffer): void {
    this.output[stream].append(this.#redactors[stream].push(bytes));
  }

  #openPipe(stream: StreamName): OutputPipe {
    return new OutputPipe((bytes) => {
      this.#appendOutput(stream, bytes);
      if (this.isStreaming) this.#changeListener?.();
      return !this.output[stream].shouldPause;
    });
  }

  /** Starts or resumes reading from each pipe whose buffer has space. */
  #resumePipes(): void {
    this.#openPipes.forEach((pipe, index) => {
      if (!this.output[index === 0 && !this.plan.hasOutputFile ? 'stdout' : 'stderr'].shouldPause)
        pipe.resume();
    });
  }
}
