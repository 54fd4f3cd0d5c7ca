import type { RoomdStream, ContainerMetadata, Engine, StartOptions } from '../../engines/engine.ts';
import { getErrorMessage, Refusal } from '../../errors.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { sandboxFingerprint } from '../../policy/sandboxes/fingerprint.ts';
import type { Log } from '../../telemetry/log.ts';
import type { Metrics } from '../../telemetry/metrics.ts';
import { TypedEmitter } from '../../util/typed-emitter.ts';
import { describeRoomdError } from '../../wire/requester.ts';
import { Container } from './container.ts';
import { EngineHealth } from './engine-health.ts';
import { FairQueue } from '../limits/fair-queue.ts';
import { createLimitRefusal } from '../limits/limit-refusal.ts';
import type { RoomOwnership } from '../room-ownership.ts';

const QUEUE_LIMIT = 256;

export interface SchedulerSettings {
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
export class ContainerScheduler {
  readonly events = new TypedEmitter<SchedulerEvents>();

  /**
   * The engine's health for running containers. It never reports down if the streams to roomd bypass the engine, as
   * they do on Kubernetes.
   */
  readonly streamHealth: EngineHealth;
  readonly #trackedIds = new Set<string>();
  readonly #removals = new WeakMap<Container, Promise<void>>();
  readonly #running = new Set<Container>();
  readonly #queue: FairQueue;
  #reserved = 0;
  #starting = 0;

  constructor(
    private readonly settings: SchedulerSettings,
    private readonly engine: Engine,
    private readonly health: EngineHealth,
    readonly roomOwnership: RoomOwnership,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {
    this.streamHealth = engine.proxiesStreams ? health : new EngineHealth(engine, log);
    this.#queue = new FairQueue(QUEUE_LIMIT, (seconds) =>
      metrics.queueWait.observe({ queue: 'host' }, seconds),
    );
  }

  isTracking(id: string): boolean {
    return this.#trackedIds.has(id);
  }

  /**
   * Waits for capacity for one container. The caller must then call `launch` or `cancelReservation`. Throws a
   * `Refusal` on timeout.
   */
  async reserve(tenant: string, signal: AbortSignal): Promise<void> {
    const reservation = this.#queue.wait(tenant, () => this.#tryReserve(), this.settings.queueMs, signal);
    this.requestEvictionIfQueued();
    if (await reservation) return;
    const isFull = this.#reserved >= this.settings.maxContainers;
    const message = isFull
      ? 'The host is at its container limit, and all containers are busy.'
      : 'Many rooms are starting.';
    throw createLimitRefusal(this.metrics, tenant, 'host', message, 5000);
  }

  /** Reserves capacity for a warm container, but only while no other container is starting or queued. */
  tryReserveForWarm(): boolean {
    return this.#starting === 0 && this.#queue.length === 0 && this.#tryReserve();
  }

  cancelReservation(): void {
    this.#starting--;
    this.#reserved--;
    this.#onCapacityChanged();
  }

  /**
   * Starts a container with a reservation, and waits until its roomd responds. Throws a `Refusal` if it does not
   * start.
   */
  async launch(
    sandbox: Sandbox,
    workspace: string,
    pooled: boolean,
    control: StartOptions,
  ): Promise<Container> {
    const { name, cpus, memory } = sandbox;
    const metadata = {
      id: this.roomOwnership.newResourceId(),
      workspace,
      sandbox: name,
      fingerprint: sandboxFingerprint(sandbox),
      cpus,
      memory,
      pooled,
    };
    const container = new Container(metadata, this.engine, this.streamHealth, this.roomOwnership);
    let roomdStream: RoomdStream | undefined;
    this.#trackedIds.add(metadata.id);
    try {
      roomdStream = await this.engine.start(metadata, sandbox, control);
      await container.handshake(roomdStream.stream);
    } catch (cause) {
      await this.remove(metadata.id);
      this.cancelReservation();
      if (cause instanceof Refusal || cause === control.signal.reason) throw cause;
      this.engine.invalidateImageCache(sandbox);
      const reason = roomdStream?.stderrTail() || describeRoomdError(cause);
      throw new Refusal(
        'room_start_failed',
        `A container of the sandbox "${name}" did not start: ${reason}`,
        {
          cause,
        },
      );
    }
    this.#starting--;
    this.#track(container);
    this.#onCapacityChanged();
    return container;
  }

  /** Takes over a container that an earlier gateway left running, even above the limit. */
  adopt(metadata: ContainerMetadata): Container {
    const container = new Container(metadata, this.engine, this.streamHealth, this.roomOwnership);
    container.adopt();
    this.#trackedIds.add(metadata.id);
    this.#reserved++;
    this.#track(container);
    return container;
  }

  /** Resolves once the container has ended and the engine has been asked to remove it. */
  async waitForRemoval(container: Container): Promise<void> {
    await this.#removals.get(container);
  }

  /** The number of idle containers that must be evicted so that the queued starts can proceed. */
  get shortage(): number {
    const { maxStarting, maxContainers } = this.settings;
    const beingRemoved = [...this.#running].filter(({ endReason }) => endReason).length;
    const free = maxContainers - this.#reserved;
    return Math.min(this.#queue.length, maxStarting) - beingRemoved - free;
  }

  /** Asks the owners of idle containers to evict some if starts are queued. */
  requestEvictionIfQueued(): void {
    if (this.#queue.length > 0) this.events.emit('capacityNeeded');
  }

  detachAll(): void {
    for (const container of [...this.#running].filter(({ endReason }) => !endReason)) {
      container.detach();
      this.#running.delete(container);
      this.#trackedIds.delete(container.metadata.id);
      this.#reserved--;
    }
  }

  #tryReserve(): boolean {
    if (this.#reserved >= this.settings.maxContainers || this.#starting >= this.settings.maxStarting)
      return false;
    this.#reserved++;
    this.#starting++;
    return true;
  }

  #track(container: Container): void {
    this.#running.add(container);
    const removal = container.gone.then(async ({ status, message }) => {
      if (status !== 'cancelled' && container.status?.used !== false) {
        this.metrics.containersLost.inc();
        this.log.warn({ container: container.metadata.id, cause: message }, 'a container was lost');
      }
      await this.remove(container.metadata.id);
      this.#running.delete(container);
      this.#reserved--;
      this.#onCapacityChanged();
    });
    this.#removals.set(container, removal);
  }

  /** Never throws. If the removal fails, the container is no longer owned, so the reconciler tries again. */
  async remove(id: string): Promise<void> {
    await this.health.rejectIfDown(this.engine.removeContainer(id)).catch((error: unknown) => {
      this.log.warn({ container: id, cause: getErrorMessage(error) }, 'cannot remove a container yet');
    });
    this.#trackedIds.delete(id);
  }

  #onCapacityChanged(): void {
    this.#queue.wake();
    this.requestEvictionIfQueued();
    this.events.emit('capacityChanged');
  }
}
