import type { Attachment, ContainerFacts, Engine, StartControl } from '../engines/engine.ts';
import { messageOf, Refusal } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { profileOf } from '../policy/fingerprint.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { TypedEmitter } from '../util/typed-emitter.ts';
import { describeRoomdError } from '../wire/requester.ts';
import { Container } from './container.ts';
import { EngineHealth } from './engine-health.ts';
import { FairQueue } from './fair-queue.ts';
import { limitRefusal } from './limit-refusal.ts';
import type { Tenure } from './tenure.ts';

const QUEUE_LIMIT = 256;

export interface HostSettings {
  maxContainers: number;
  /**
   * The limit on concurrent starts. Starting many more containers than the engine has CPUs only slows each one down.
   */
  maxStarting: number;
  /** How long a start may wait in the queue. */
  queueMs: number;
}

interface SchedulerEvents {
  /** Starts are queued. A listener evicts up to `shortage` of its idle containers. */
  capacityNeeded: [];
  /** A container has started or gone, so there may be capacity for a warm container. */
  capacityChanged: [];
}

/** Starts, tracks and removes all of this gateway's containers, and keeps their total within `--max-containers`. */
export class Host {
  readonly events = new TypedEmitter<SchedulerEvents>();

  /**
   * The engine's health for running containers. It never reports down if the streams to roomd bypass the engine, as
   * they do on Kubernetes.
   */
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

  /**
   * Waits for capacity for one container. The caller must then call `launch` or `cancelReservation`. Throws a
   * `Refusal` on timeout.
   */
  async reserve(tenant: string, signal: AbortSignal): Promise<void> {
    const turn = this.#queue.wait(tenant, () => this.#take(), this.settings.queueMs, signal);
    this.makeRoom();
    if (await turn) return;
    const full = this.#places >= this.settings.maxContainers;
    const message = full
      ? 'The host is at its container limit, and all containers are busy.'
      : 'Many rooms are starting.';
    throw limitRefusal(this.metrics, tenant, 'host', message, 5000);
  }

  /** Reserves capacity for a warm container, but only while no other container is starting or queued. */
  reserveSpare(): boolean {
    return this.#starting === 0 && this.#queue.length === 0 && this.#take();
  }

  cancel(): void {
    this.#starting--;
    this.#places--;
    this.#changed();
  }

  /**
   * Starts a container with a reservation, and waits until its roomd responds. Throws a `Refusal` if it does not
   * start.
   */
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
      const why = attachment?.complaints() || describeRoomdError(cause);
      throw new Refusal('room_start_failed', `A container of the sandbox "${name}" did not start: ${why}`, {
        cause,
      });
    }
    this.#starting--;
    this.#keep(container);
    this.#changed();
    return container;
  }

  /** Takes over a container that an earlier gateway left running, even above the limit. */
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

  /** The number of idle containers that must be evicted so that the queued starts can proceed. */
  get shortage(): number {
    const { maxStarting, maxContainers } = this.settings;
    const beingRemoved = [...this.#running].filter(({ ended }) => ended).length;
    const free = maxContainers - this.#places;
    return Math.min(this.#queue.length, maxStarting) - beingRemoved - free;
  }

  /** Asks the owners of idle containers to evict some if starts are queued. */
  makeRoom(): void {
    if (this.#queue.length > 0) this.events.emit('capacityNeeded');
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

  /** Never throws. If the removal fails, the container is no longer owned, so the reconciler tries again. */
  async remove(id: string): Promise<void> {
    await this.health.guard(this.engine.removeContainer(id)).catch((error: unknown) => {
      this.log.warn({ container: id, cause: messageOf(error) }, 'cannot remove a container yet');
    });
    this.#owned.delete(id);
  }

  #changed(): void {
    this.#queue.wake();
    this.makeRoom();
    this.events.emit('capacityChanged');
  }
}
