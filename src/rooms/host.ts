import type { Attachment, ContainerFacts, Engine, StartControl } from '../engines/engine.ts';
import { messageOf, Refusal } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { profileOf } from '../policy/sandbox.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { Container } from './container.ts';
import { EngineHealth } from './engine-health.ts';
import { FairQueue } from './fair-queue.ts';
import { limitRefusal } from './limit-refusal.ts';
import type { Tenure } from './tenure.ts';

const QUEUE_LIMIT = 256;

export interface HostSettings {
  maxContainers: number;
  /** Many more starts at once than the engine has CPUs only make each of them slow. */
  maxStarting: number;
  queueMs: number;
}

/** Every container of this gateway, from its start to its removal, under one cap for all tenants. */
export class Host {
  /** Ends one idle container, and says whether there was one. */
  giveWay = () => false;
  /** Called when there may be a place for a warm container. */
  onVacancy = () => {};

  /** The engine's health as it bears on containers that run. Where it does not, this is never found down. */
  readonly streams: EngineHealth;
  readonly #owned = new Set<string>();
  readonly #removals = new WeakMap<Container, Promise<void>>();
  readonly #running = new Set<Container>();
  readonly #queue: FairQueue;
  #places = 0;
  #starting = 0;

  constructor(
    private readonly settings: HostSettings,
    private readonly engine: Engine,
    private readonly health: EngineHealth,
    readonly tenure: Tenure,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {
    this.streams = engine.carriesStreams ? health : new EngineHealth(engine, log);
    this.#queue = new FairQueue(QUEUE_LIMIT, (seconds) =>
      metrics.queueWait.observe({ queue: 'host' }, seconds),
    );
  }

  owns(id: string): boolean {
    return this.#owned.has(id);
  }

  /** Waits for a place. Whoever gets one must `launch` or `cancel`. */
  async reserve(tenant: string, signal: AbortSignal): Promise<void> {
    const turn = this.#queue.wait(tenant, () => this.#take(), this.settings.queueMs, signal);
    this.makeRoom();
    if (await turn) return;
    const full = this.#places >= this.settings.maxContainers;
    const message = full
      ? 'The host runs as many containers as it may, and all are busy.'
      : 'Many rooms are starting.';
    throw limitRefusal(this.metrics, tenant, 'host', message, 5000);
  }

  /** A place for a warm container, only while no other container starts or waits to. */
  reserveSpare(): boolean {
    return this.#starting === 0 && this.#queue.length === 0 && this.#take();
  }

  cancel(): void {
    this.#starting--;
    this.#places--;
    this.#changed();
  }

  async launch(
    sandbox: Sandbox,
    workspace: string,
    pooled: boolean,
    control: StartControl,
  ): Promise<Container> {
    const { name, cpus, memory } = sandbox;
    const facts = {
      id: this.tenure.newId(),
      workspace,
      sandbox: name,
      profile: profileOf(sandbox),
      cpus,
      memory,
      pooled,
    };
    const container = new Container(facts, this.engine, this.streams, this.tenure);
    let attachment: Attachment | undefined;
    this.#owned.add(facts.id);
    try {
      attachment = await this.engine.start(facts, sandbox, control);
      await container.greet(attachment.stream);
    } catch (cause) {
      await this.remove(facts.id);
      this.cancel();
      if (cause instanceof Refusal || cause === control.signal.reason) throw cause;
      this.engine.distrust(sandbox);
      const why = attachment?.complaints() || messageOf(cause);
      throw new Refusal('room_start_failed', `A container of the sandbox "${name}" did not start: ${why}`, {
        cause,
      });
    }
    this.#starting--;
    this.#keep(container);
    this.#changed();
    return container;
  }

  /** Takes over a container that an earlier gateway left running, even above the cap. */
  adopt(facts: ContainerFacts): Container {
    const container = new Container(facts, this.engine, this.streams, this.tenure);
    container.adopt();
    this.#owned.add(facts.id);
    this.#places++;
    this.#keep(container);
    return container;
  }

  /** Resolves once the container has ended and the engine has been asked to remove it. */
  async removed(container: Container): Promise<void> {
    await this.#removals.get(container);
  }

  /** Ends idle containers until those who wait have a place coming. */
  makeRoom(): void {
    if (this.#queue.length === 0) return;
    const leaving = [...this.#running].filter(({ ended }) => ended).length;
    const wanted = Math.min(this.#queue.length, this.settings.maxStarting);
    for (let short = wanted - leaving - (this.settings.maxContainers - this.#places); short > 0; short--) {
      if (!this.giveWay()) return;
    }
  }

  detachAll(): void {
    for (const container of [...this.#running].filter(({ ended }) => !ended)) {
      container.detach();
      this.#running.delete(container);
      this.#owned.delete(container.facts.id);
      this.#places--;
    }
  }

  #take(): boolean {
    if (this.#places >= this.settings.maxContainers || this.#starting >= this.settings.maxStarting)
      return false;
    this.#places++;
    this.#starting++;
    return true;
  }

  #keep(container: Container): void {
    this.#running.add(container);
    const removal = container.gone.then(async ({ status, message }) => {
      if (status !== 'cancelled' && container.status?.used !== false) {
        this.metrics.containersLost.inc();
        this.log.warn({ container: container.facts.id, cause: message }, 'a container was lost');
      }
      await this.remove(container.facts.id);
      this.#running.delete(container);
      this.#places--;
      this.#changed();
    });
    this.#removals.set(container, removal);
  }

  /** Where this fails the container is no longer owned, and reconciling tries again. */
  async remove(id: string): Promise<void> {
    await this.health.guard(this.engine.removeContainer(id)).catch((error: unknown) => {
      this.log.warn({ container: id, cause: messageOf(error) }, 'cannot remove a container yet');
    });
    this.#owned.delete(id);
  }

  #changed(): void {
    this.#queue.wake();
    this.makeRoom();
    this.onVacancy();
  }
}
