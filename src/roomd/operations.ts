import { setTimeout as sleep } from 'node:timers/promises';
import { formsOf } from '../wire/mask.ts';
import type { Exit, Replies } from '../wire/replies.ts';
import { HOME, RequestError, type Requests, type RoomdSettings } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import type { Budget } from './backlog.ts';
import type { Children } from './children.ts';
import type { DiskGuard } from './disk-guard.ts';
import { errorCode } from './file-errors.ts';
import { explainLaunchFailure } from './launch.ts';
import { Operation } from './operation.ts';
import { PidsGuard } from './pids-guard.ts';
import { Plan } from './plan.ts';
import { killEverything, killStrays, type ProcessTree } from './processes.ts';
import { PROXY_VARIABLES } from './proxy.ts';
import { relay } from './relay.ts';
import { runServer } from './server.ts';

const MAX_BACKLOG = 16 * 1024 * 1024;

const DEFAULT_ENV = {
  PATH: '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin',
  TERM: 'dumb',
};

/**
 * Starts, tracks and stops the container's commands and servers. It keeps each `CommandRun`, by operation id, until a
 * gateway releases it, so a run survives any number of gateway restarts.
 */
export class Operations {
  readonly #held = new Map<string, Operation>();
  /** The runs that were requested but have not started yet. The value is `false` if the run has been cancelled. */
  readonly #starting = new Map<string, boolean>();
  readonly #servers = new Set<ProcessTree>();
  readonly #secrets = new Set<string>();
  #masked: Buffer[] = [];
  readonly #env: Record<string, string>;
  readonly #budget: Budget;
  readonly #pids: PidsGuard;

  constructor(
    settings: RoomdSettings,
    private readonly disk: DiskGuard,
    gatewayIsAway: () => boolean,
    private readonly children: Children,
  ) {
    // Set LC_CTYPE instead of LANG, which would have the same effect but make every program load a dozen locale files.
    const encoding: Record<string, string> = 'LANG' in settings.env ? {} : { LC_CTYPE: 'C.UTF-8' };
    this.#env = {
      ...DEFAULT_ENV,
      ...encoding,
      ...settings.env,
      ...(settings.proxy && PROXY_VARIABLES),
      HOME: HOME,
      USER: 'warroom',
    };
    this.#pids = new PidsGuard(settings.pids, () => this.stopAllFor('pids'));
    this.#budget = { free: Math.min(MAX_BACKLOG, settings.memory / 16), gatewayIsAway };
  }

  ids(): string[] {
    return [...this.#held.keys()];
  }

  /** Starts a command, streams its output to `channel`, and returns how it exited. */
  async run(request: Requests['run'], channel: Asked): Promise<Exit> {
    const { id } = request;
    const plan = new Plan(request, this.#env);
    const operation = new Operation(
      id,
      plan,
      this.#budget,
      this.children,
      this.disk,
      this.#remember(request.secrets),
    );
    this.#starting.set(id, true);
    try {
      await plan.receive(channel);
      await this.disk.beforeCommand();
      if (channel.abandoned || !this.#starting.get(id)) {
        return { exitCode: null, signal: null, stoppedFor: 'cancel', memoryKill: false, durationMs: 0 };
      }
      await this.#start(operation, request);
      this.#held.set(id, operation);
      this.#pids.watch();
      if (!this.#starting.get(id)) operation.stop('cancel');
    } finally {
      if (!this.#held.has(id)) plan.cleanUp();
      this.#starting.delete(id);
      this.release(request.release);
    }
    return relay(operation, { stdout: 0, stderr: 0 }, channel);
  }

  /** Runs a server program that is connected to `channel`, and resolves when it has stopped. */
  serve(request: Requests['serve'], channel: Asked): Promise<Replies['serve']> {
    this.#remember(request.secrets);
    return runServer(request, channel, this.children, this.#env, (tree) => {
      this.#servers.add(tree);
      this.#pids.watch();
      this.disk.watch();
      return () => this.#servers.delete(tree);
    });
  }

  /** Streams the output of an existing run, starting at `from`, and returns how it exited. */
  follow({ id, from }: Requests['follow'], channel: Asked): Promise<Exit> {
    const operation = this.#held.get(id);
    if (!operation) throw new RequestError('not_found', 'The container has no such operation.');
    return relay(operation, from, channel);
  }

  kill(id: string): Record<string, never> {
    if (this.#starting.has(id)) this.#starting.set(id, false);
    this.#held.get(id)?.stop('cancel');
    return {};
  }

  /** Forgets the runs with these ids. One that is still running is stopped, because the gateway has abandoned it. */
  release(ids: string[]): void {
    for (const id of ids) {
      this.kill(id);
      const operation = this.#held.get(id);
      if (!operation) continue;
      this.#held.delete(id);
      operation.discardOutput();
    }
  }

  /** Kills every process, because a quota applies to the whole room and roomd cannot tell which command exceeded it. */
  stopAllFor(quota: 'disk' | 'pids'): void {
    for (const operation of this.#held.values()) operation.blame(quota);
    killEverything();
  }

  /**
   * Adds `secrets` to those that are redacted, and returns the encodings of all of them.
   * They are never removed, because any later command could print a secret that was injected into an earlier one.
   */
  #remember(secrets: string[] = []): Buffer[] {
    const before = this.#secrets.size;
    for (const secret of secrets) this.#secrets.add(secret);
    if (this.#secrets.size > before) this.#masked = formsOf(this.#secrets).map((form) => Buffer.from(form));
    return this.#masked;
  }

  async #start(operation: Operation, { argv, timeoutMs }: Requests['run']): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await operation.start(timeoutMs);
      } catch (error) {
        if (errorCode(error) !== 'EAGAIN' || attempt === 4) throw explainLaunchFailure(error, argv[0] ?? '');
      }
      // The pids limit has been reached. Free some pids by killing what finished commands left in the background.
      await killStrays(() => [
        ...this.#servers,
        ...[...this.#held.values()].flatMap(({ tree }) => tree ?? []),
      ]);
      // A killed process counts towards the limit until it has been reaped.
      await sleep(50 * attempt);
    }
  }
}
