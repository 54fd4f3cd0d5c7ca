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
const EVERYTHING = { stdout: Infinity, stderr: Infinity };

const DEFAULT_ENV = {
  PATH: '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin',
  TERM: 'dumb',
};

/** The container's operations. Each is held until the gateway releases it, through any number of gateways. */
export class Operations {
  readonly #held = new Map<string, Operation>();
  /** Operations that have been asked for and not started, with whether they are still wanted. */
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
    // As LANG, it would mean the same, and cost each program a dozen files to load.
    const encoding: Record<string, string> = 'LANG' in settings.env ? {} : { LC_CTYPE: 'C.UTF-8' };
    this.#env = {
      ...DEFAULT_ENV,
      ...encoding,
      ...settings.env,
      ...(settings.proxy && PROXY_VARIABLES),
      HOME,
      USER: 'warroom',
    };
    this.#pids = new PidsGuard(settings.pids, () => this.stopAllFor('pids'));
    this.#budget = { free: Math.min(MAX_BACKLOG, settings.memory / 16), gatewayIsAway };
  }

  ids(): string[] {
    return [...this.#held.keys()];
  }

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

  serve(request: Requests['serve'], channel: Asked): Promise<Replies['serve']> {
    this.#remember(request.secrets);
    return runServer(request, channel, this.children, this.#env, (tree) => {
      this.#servers.add(tree);
      this.#pids.watch();
      this.disk.watch();
      return () => this.#servers.delete(tree);
    });
  }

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

  /** Forgets operations. One that still runs has been given up by the gateway, and is stopped. */
  release(ids: string[]): void {
    for (const id of ids) {
      this.kill(id);
      const operation = this.#held.get(id);
      if (!operation) continue;
      this.#held.delete(id);
      operation.onChange();
      operation.onChange = () => operation.stored(EVERYTHING);
      operation.onChange();
    }
  }

  /** The quota is the room's, and whoever passed it cannot be told from its neighbours. */
  stopAllFor(quota: 'disk' | 'pids'): void {
    for (const operation of this.#held.values()) operation.blame(quota);
    killEverything();
  }

  /** Any later command may print a secret that an earlier one was handed. */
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
      // The pids limit is reached. What ended commands left in the background gives way.
      await killStrays(() => [
        ...this.#servers,
        ...[...this.#held.values()].flatMap(({ tree }) => tree ?? []),
      ]);
      // A killed process counts until it has been reaped.
      await sleep(50 * attempt);
    }
  }
}
