import type { Engine } from '../../engines/engine.ts';
import { getErrorMessage } from '../../errors.ts';
import type { Sandbox } from '../../policy/policy.ts';
import { sandboxFingerprint } from '../../policy/sandboxes/fingerprint.ts';
import type { Log } from '../../telemetry/log.ts';
import type { Metrics } from '../../telemetry/metrics.ts';
import { ContainerGoneError } from './container-gone-error.ts';
import type { Container } from './container.ts';
import type { ContainerScheduler } from './container-scheduler.ts';
import type { OrphanedWorkspaces } from '../maintenance/orphaned-workspaces.ts';

/**
 * Starting a container takes most of a CPU, so the refill is delayed to give the call that just took one time to
 * finish.
 */
const REFILL_DELAY_MS = 100;
const MAX_BACKOFF_MS = 5 * 60_000;

const NOT_NEEDED = new ContainerGoneError('cancelled', 'The warm container is no longer needed.');

/** The warm containers that have one fingerprint. */
interface PoolBucket {
  sandbox: Sandbox;
  /** Maps each ready container to the id of the image that it was started from. */
  containers: Map<Container, string>;
  isFilling: boolean;
  failures: number;
  retryAt: number;
}

/**
 * Keeps started containers with empty workspaces ready, so that a new room need not wait. A container is never
 * returned to the pool.
 */
export class WarmPool {
  readonly #buckets = new Map<string, PoolBucket>();
  readonly #workspaces = new Set<string>();
  readonly #inFlight = new Set<Promise<unknown>>();
  #isRefillScheduled = false;
  #isClosed = false;
  /** Aborts the containers that are still starting. */
  #abortStarts = new AbortController();

  constructor(
    private readonly engine: Engine,
    private readonly scheduler: ContainerScheduler,
    private readonly orphans: OrphanedWorkspaces,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {
    scheduler.events.on('capacityNeeded', () => this.#evict(scheduler.shortage));
    scheduler.events.on('capacityChanged', () => this.refillSoon());
    metrics.onScrape(() => {
      metrics.poolReady.reset();
      for (const { sandbox, ready } of this.listBuckets()) metrics.poolReady.inc({ sandbox }, ready);
    });
  }

  /**
   * Sets the sandboxes to keep warm. Sandboxes with the same fingerprint share a bucket, which gets the largest
   * `warm` size.
   */
  configure(sandboxes: Sandbox[]): void {
    const bySize = sandboxes.filter(({ warm }) => warm > 0).toSorted((a, b) => a.warm - b.warm);
    const desired = new Map(bySize.map((sandbox) => [sandboxFingerprint(sandbox), sandbox]));
    for (const [fingerprint, bucket] of this.#buckets) {
      bucket.sandbox = desired.get(fingerprint) ?? { ...bucket.sandbox, warm: 0 };
      for (const container of [...bucket.containers.keys()].slice(bucket.sandbox.warm))
        this.discard(container);
      if (!desired.has(fingerprint)) this.#buckets.delete(fingerprint);
    }
    for (const [fingerprint, sandbox] of desired) {
      if (!this.#buckets.has(fingerprint))
        this.#buckets.set(fingerprint, {
          sandbox,
          containers: new Map(),
          isFilling: false,
          failures: 0,
          retryAt: 0,
        });
    }
    this.refillSoon();
  }

  listBuckets(): { sandbox: string; ready: number; wanted: number; failing: boolean }[] {
    return [...this.#buckets.values()].map(({ sandbox, containers, failures }) => ({
      sandbox: sandbox.name,
      ready: containers.size,
      wanted: sandbox.warm,
      failing: failures > 0,
    }));
  }

  hasWorkspace(workspace: string): boolean {
    return this.#workspaces.has(workspace);
  }

  /**
   * Removes a ready container from the pool and returns it. It is synchronous, so that two rooms cannot get the same
   * one.
   */
  take(sandbox: Sandbox): Container | undefined {
    const containers = this.#buckets.get(sandboxFingerprint(sandbox))?.containers;
    const container = [...(containers?.keys() ?? [])].find(({ endReason }) => !endReason);
    this.metrics.poolRequests.inc({ sandbox: sandbox.name, result: container ? 'hit' : 'miss' });
    if (container) {
      containers?.delete(container);
      this.#workspaces.delete(container.metadata.workspace);
    }
    this.refillSoon();
    return container;
  }

  /** Removes a warm container and its workspace. */
  discard(container: Container): void {
    for (const { containers } of this.#buckets.values()) containers.delete(container);
    container.end(NOT_NEEDED);
    // `end` had no effect, so the container was detached and now belongs to another gateway.
    if (!container.endReason) return;
    this.#discardWorkspace(container.metadata.workspace, this.scheduler.waitForRemoval(container));
  }

  /** After a short delay, replaces the containers whose image has changed and starts the missing ones. */
  refillSoon(): void {
    if (this.#isRefillScheduled) return;
    this.#isRefillScheduled = true;
    setTimeout(() => {
      this.#isRefillScheduled = false;
      for (const bucket of this.#buckets.values()) void this.#refill(bucket);
    }, REFILL_DELAY_MS).unref();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#abortStarts.abort(NOT_NEEDED);
    for (const container of this.#allContainers()) this.discard(container);
    while (this.#inFlight.size > 0) await Promise.allSettled(this.#inFlight);
  }

  /** Drops every container from memory. The next reconciler pass, on any replica, removes them. */
  abandon(): void {
    for (const container of this.#allContainers()) this.#workspaces.delete(container.metadata.workspace);
    for (const { containers } of this.#buckets.values()) containers.clear();
    this.#abortStarts.abort(NOT_NEEDED);
    this.#abortStarts = new AbortController();
  }

  #evict(count: number): void {
    const running = this.#allContainers().filter(({ endReason }) => !endReason);
    for (const container of running.slice(0, Math.max(0, count))) this.discard(container);
  }

  #allContainers(): Container[] {
    return [...this.#buckets.values()].flatMap(({ containers }) => [...containers.keys()]);
  }

  async #refill(bucket: PoolBucket): Promise<void> {
    const { sandbox, containers } = bucket;
    if (this.#isClosed || bucket.isFilling || Date.now() < bucket.retryAt) return;
    bucket.isFilling = true;
    try {
      const image = await this.engine.prepareImage(sandbox, () => {});
      for (const [container, containerImage] of containers)
        if (containerImage !== image) this.discard(container);
      const needsMore =
        !this.#isClosed && containers.size < sandbox.warm && this.scheduler.roomOwnership.isValid;
      if (!needsMore || !this.scheduler.tryReserveForWarm()) return;
      await this.#track(this.#startContainer(bucket, image));
      bucket.failures = 0;
      this.refillSoon();
    } catch (error) {
      if (error === NOT_NEEDED) return;
      bucket.retryAt = Date.now() + Math.min(1000 * 2 ** bucket.failures++, MAX_BACKOFF_MS);
      this.log.warn({ sandbox: sandbox.name, cause: getErrorMessage(error) }, 'cannot fill the warm pool');
    } finally {
      bucket.isFilling = false;
    }
  }

  async #startContainer(bucket: PoolBucket, image: string): Promise<void> {
    const { sandbox, containers } = bucket;
    const workspace = this.scheduler.roomOwnership.newResourceId();
    this.#workspaces.add(workspace);
    const { signal } = this.#abortStarts;
    const control = { signal, onProgress() {} };
    const container = await this.scheduler
      .launch(sandbox, workspace, true, control)
      .catch((error: unknown) => {
        this.#discardWorkspace(workspace);
        throw error;
      });
    if (signal.aborted || containers.size >= bucket.sandbox.warm) return this.discard(container);
    containers.set(container, image);
    void container.gone.then(() => containers.has(container) && this.discard(container));
    this.scheduler.requestEvictionIfQueued();
  }

  #discardWorkspace(workspace: string, containerRemoved?: Promise<void>): void {
    void this.#track(this.orphans.discard(workspace, containerRemoved)).then(() =>
      this.#workspaces.delete(workspace),
    );
  }

  #track(work: Promise<void>): Promise<void> {
    this.#inFlight.add(work);
    return work.finally(() => this.#inFlight.delete(work));
  }
}
