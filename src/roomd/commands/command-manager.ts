import { setTimeout as sleep } from 'node:timers/promises';
import { secretEncodings } from '../../wire/redaction.ts';
import type { CommandExit, RoomdReplies } from '../../wire/replies.ts';
import { HOME_DIR, RequestError, type RoomdRequests, type RoomdSettings } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import type { OutputBudget } from './output-buffer.ts';
import type { ProcessManager } from '../processes/process-manager.ts';
import type { DiskGuard } from '../limits/disk-guard.ts';
import { errorCode } from '../files/file-errors.ts';
import { toLaunchError } from '../processes/launch.ts';
import { CommandRun } from './command-run.ts';
import { PidsGuard } from '../limits/pids-guard.ts';
import { RunPlan } from './run-plan.ts';
import { killAllProcesses, killStrayProcesses, type ProcessTree } from '../processes/process-tree.ts';
import { PROXY_VARIABLES } from '../network/proxy-listener.ts';
import { streamOutput } from './stream-output.ts';
import { runServer } from './run-server.ts';

const MAX_BUFFERED_OUTPUT_BYTES = 16 * 1024 * 1024;

const DEFAULT_ENV = {
  PATH: '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin',
  TERM: 'dumb',
};

/**
 * Starts, tracks and stops the container's commands and servers. It keeps each `CommandRun`, by operation id, until a
 * gateway says to forget it, so a run survives any number of gateway restarts.
 */
export class CommandManager {
  readonly #runs = new Map<string, CommandRun>();
  /** The runs that were requested but have not started yet. */
  readonly #starting = new Map<string, 'requested' | 'cancelled'>();
  readonly #servers = new Set<ProcessTree>();
  readonly #secrets = new Set<string>();
  #secretEncodings: Buffer[] = [];
  readonly #baseEnv: Record<string, string>;
  readonly #budget: OutputBudget;
  readonly #pidsGuard: PidsGuard;

  constructor(
    settings: RoomdSettings,
    private readonly diskGuard: DiskGuard,
    isGatewayAway: () => boolean,
    private readonly processManager: ProcessManager,
  ) {
    // Set LC_CTYPE instead of LANG, which would have the same effect but make every program load a dozen locale files.
    const localeEnv: Record<string, string> = 'LANG' in settings.env ? {} : { LC_CTYPE: 'C.UTF-8' };
    this.#baseEnv = {
      ...DEFAULT_ENV,
      ...localeEnv,
      ...settings.env,
      ...(settings.proxy && PROXY_VARIABLES),
      HOME: HOME_DIR,
      USER: 'warroom',
    };
    this.#pidsGuard = new PidsGuard(settings.pids, () => this.killAllOverQuota('pids'));
    this.#budget = { freeBytes: Math.min(MAX_BUFFERED_OUTPUT_BYTES, settings.memory / 16), isGatewayAway };
  }

  operationIds(): string[] {
    return [...this.#runs.keys()];
  }

  /** Starts a command, streams its output to `channel`, and returns how it exited. */
  async run(request: RoomdRequests['run'], channel: IncomingRequest): Promise<CommandExit> {
    const { id } = request;
    const plan = new RunPlan(request, this.#baseEnv);
    const run = new CommandRun(
      id,
      plan,
      this.#budget,
      this.processManager,
      this.diskGuard,
      this.#registerSecrets(request.secrets),
    );
    this.#starting.set(id, 'requested');
    try {
      await plan.receiveInputs(channel);
      await this.diskGuard.beforeCommand();
      if (channel.isAbandoned || this.#starting.get(id) !== 'requested') {
        return { exitCode: null, signal: null, stoppedFor: 'cancel', memoryKill: false, durationMs: 0 };
      }
      await this.#startWithRetries(run, request);
      this.#runs.set(id, run);
      this.#pidsGuard.watch();
      if (this.#starting.get(id) !== 'requested') run.stop('cancel');
    } finally {
      if (!this.#runs.has(id)) plan.cleanUp();
      this.#starting.delete(id);
      this.stopAndForget(request.release);
    }
    return streamOutput(run, { stdout: 0, stderr: 0 }, channel);
  }

  /** Runs a server program that is connected to `channel`, and resolves when it has stopped. */
  serve(request: RoomdRequests['serve'], channel: IncomingRequest): Promise<RoomdReplies['serve']> {
    this.#registerSecrets(request.secrets);
    return runServer(request, channel, this.processManager, this.#baseEnv, (tree) => {
      this.#servers.add(tree);
      this.#pidsGuard.watch();
      this.diskGuard.watch();
      return () => this.#servers.delete(tree);
    });
  }

  /** Streams the output of an existing run, starting at `from`, and returns how it exited. */
  follow({ id, from }: RoomdRequests['follow'], channel: IncomingRequest): Promise<CommandExit> {
    const run = this.#runs.get(id);
    if (!run) throw new RequestError('not_found', 'The container has no such operation.');
    return streamOutput(run, from, channel);
  }

  kill(id: string): Record<string, never> {
    if (this.#starting.has(id)) this.#starting.set(id, 'cancelled');
    this.#runs.get(id)?.stop('cancel');
    return {};
  }

  /** Forgets the runs with these ids. One that is still running is stopped, because the gateway has abandoned it. */
  stopAndForget(operationIds: string[]): void {
    for (const id of operationIds) {
      this.kill(id);
      const run = this.#runs.get(id);
      if (!run) continue;
      this.#runs.delete(id);
      run.discardOutput();
    }
  }

  /** Kills every process, because a quota applies to the whole room and roomd cannot tell which command exceeded it. */
  killAllOverQuota(quota: 'disk' | 'pids'): void {
    for (const run of this.#runs.values()) run.markQuotaExceeded(quota);
    killAllProcesses();
  }

  /**
   * Adds `secrets` to those that are redacted, and returns the encodings of all of them.
   * They are never removed, because any later command could print a secret that was injected into an earlier one.
   */
  #registerSecrets(secrets: string[] = []): Buffer[] {
    const previousCount = this.#secrets.size;
    for (const secret of secrets) this.#secrets.add(secret);
    if (this.#secrets.size > previousCount)
      this.#secretEncodings = secretEncodings(this.#secrets).map((encoding) => Buffer.from(encoding));
    return this.#secretEncodings;
  }

  async #startWithRetries(run: CommandRun, { argv, timeoutMs }: RoomdRequests['run']): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await run.start(timeoutMs);
      } catch (error) {
        if (errorCode(error) !== 'EAGAIN' || attempt === 4) throw toLaunchError(error, argv[0] ?? '');
      }
      // The pids limit has been reached. Free some pids by killing what finished commands left in the background.
      await killStrayProcesses(() => [
        ...this.#servers,
        ...[...this.#runs.values()].flatMap(({ processTree }) => processTree ?? []),
      ]);
      // A killed process counts towards the limit until it has been reaped.
      await sleep(50 * attempt);
    }
  }
}
