import type { Engine } from '../engines/engine.ts';
import { messageOf } from '../errors.ts';
import type { Sandbox } from '../policy/policy.ts';
import { profileOf } from '../policy/fingerprint.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { ContainerGone } from './container-gone.ts';
import type { Container } from './container.ts';
import type { Host } from './host.ts';
import type { LooseWorkspaces } from './loose-workspaces.ts';

/** Starting a container takes most of a CPU, so the refill waits for the call that just took one to finish. */
const REFILL_DELAY_MS = 100;
const MAX_BACKOFF_MS = 5 * 60_000;

const NOT_NEEDED = new ContainerGone('cancelled', 'The warm container is no longer needed.');

/** The warm containers that have one fingerprint. */
interface Shelf {
  sandbox: Sandbox;
  /** Maps each ready container to the id of the image that it was started from. */
  spares: Map<Container, string>;
  filling: boolean;
  failures: number;
  retryAt: number;
}

/**
 * Keeps started containers with empty workspaces ready, so that a new room need not wait. A container is never
 * returned to the pool.
 */
export class Pool {
  readonly #shelves = new Map<string, Shelf>();
  readonly #workspaces = new Set<string>();
  readonly #underWay = new Set<Promise<unknown>>();
  #refillPlanned = false;
  #closed = false;
  /** Aborts the containers that are still starting. */
  #wanted = new AbortController();

  constructor(
    private readonly engine: Engine,
    private readonly host: Host,
    private readonly loose: LooseWorkspaces,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {
    host.events.on('capacityNeeded', () => this.#evict(host.shortage));
    host.events.on('capacityChanged', () => this.refillSoon());
    metrics.onScrape(() => {
      metrics.poolReady.reset();
      for (const { sandbox, ready } of this.standings()) metrics.poolReady.inc({ sandbox }, ready);
    });
  }

  /**
   * Sets the sandboxes to keep warm. Sandboxes with the same fingerprint share a bucket, which gets the largest
   * `warm` size.
   */
  stock(sandboxes: Sandbox[]): void {
    const bySize = sandboxes.filter(({ warm }) => warm > 0).toSorted((a, b) => a.warm - b.warm);
    const wanted = new Map(bySize.map((sandbox) => [profileOf(sandbox), sandbox]));
    for (const [profile, shelf] of this.#shelves) {
      shelf.sandbox = wanted.get(profile) ?? { ...shelf.sandbox, warm: 0 };
      for (const spare of [...shelf.spares.keys()].slice(shelf.sandbox.warm)) this.discard(spare);
      if (!wanted.has(profile)) this.#shelves.delete(profile);
    }
    for (const [profile, sandbox] of wanted) {
      if (!this.#shelves.has(profile))
        this.#shelves.set(profile, { sandbox, spares: new Map(), filling: false, failures: 0, retryAt: 0 });
    }
    this.refillSoon();
  }

  standings(): { sandbox: string; ready: number; wanted: number; failing: boolean }[] {
    return [...this.#shelves.values()].map(({ sandbox, spares, failures }) => ({
      sandbox: sandbox.name,
      ready: spares.size,
      wanted: sandbox.warm,
      failing: failures > 0,
    }));
  }

  holds(workspace: string): boolean {
    return this.#workspaces.has(workspace);
  }

  /**
   * Removes a ready container from the pool and returns it. It is synchronous, so that two rooms cannot get the same
   * one.
   */
  claim(sandbox: Sandbox): Container | undefined {
    const spares = this.#shelves.get(profileOf(sandbox))?.spares;
    const spare = [...(spares?.keys() ?? [])].find(({ ended }) => !ended);
    this.metrics.poolClaims.inc({ sandbox: sandbox.name, result: spare ? 'hit' : 'miss' });
    if (spare) {
      spares?.delete(spare);
      this.#workspaces.delete(spare.facts.workspace);
    }
    this.refillSoon();
    return spare;
  }

  /** Removes a warm container and its workspace. */
  discard(spare: Container): void {
    for (const { spares } of this.#shelves.values()) spares.delete(spare);
    spare.end(NOT_NEEDED);
    // `end` had no effect, so the container was detached and now belongs to another gateway.
    if (!spare.ended) return;
    this.#discardWorkspace(spare.facts.workspace, this.host.removed(spare));
  }

  /** After a short delay, replaces the containers whose image has changed and starts the missing ones. */
  refillSoon(): void {
    if (this.#refillPlanned) return;
    this.#refillPlanned = true;
    setTimeout(() => {
      this.#refillPlanned = false;
      for (const shelf of this.#shelves.values()) void this.#tend(shelf);
    }, REFILL_DELAY_MS).unref();
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#wanted.abort(NOT_NEEDED);
    for (const spare of this.#spares()) this.discard(spare);
    while (this.#underWay.size > 0) await Promise.allSettled(this.#underWay);
  }

  /** Drops every container from memory. The next reconciler pass, on any replica, removes them. */
  abandon(): void {
    for (const spare of this.#spares()) this.#workspaces.delete(spare.facts.workspace);
    for (const { spares } of this.#shelves.values()) spares.clear();
    this.#wanted.abort(NOT_NEEDED);
    this.#wanted = new AbortController();
  }

  #evict(count: number): void {
    const running = this.#spares().filter(({ ended }) => !ended);
    for (const spare of running.slice(0, Math.max(0, count))) this.discard(spare);
  }

  #spares(): Container[] {
    return [...this.#shelves.values()].flatMap(({ spares }) => [...spares.keys()]);
  }

  async #tend(shelf: Shelf): Promise<void> {
    const { sandbox, spares } = shelf;
    if (this.#closed || shelf.filling || Date.now() < shelf.retryAt) return;
    shelf.filling = true;
    try {
      const image = await this.engine.prepare(sandbox, () => {});
      for (const [spare, madeFrom] of spares) if (madeFrom !== image) this.discard(spare);
      const wanted = !this.#closed && spares.size < sandbox.warm && this.host.tenure.isValid;
      if (!wanted || !this.host.reserveSpare()) return;
      await this.#track(this.#add(shelf, image));
      shelf.failures = 0;
      this.refillSoon();
    } catch (error) {
      if (error === NOT_NEEDED) return;
      shelf.retryAt = Date.now() + Math.min(1000 * 2 ** shelf.failures++, MAX_BACKOFF_MS);
      this.log.warn({ sandbox: sandbox.name, cause: messageOf(error) }, 'cannot fill the warm pool');
    } finally {
      shelf.filling = false;
    }
  }

  async #add(shelf: Shelf, image: string): Promise<void> {
    const { sandbox, spares } = shelf;
    const workspace = this.host.tenure.newId();
    this.#workspaces.add(workspace);
    const { signal } = this.#wanted;
    const control = { signal, onProgress() {} };
    const spare = await this.host.launch(sandbox, workspace, true, control).catch((error: unknown) => {
      this.#discardWorkspace(workspace);
      throw error;
    });
    if (signal.aborted || spares.size >= shelf.sandbox.warm) return this.discard(spare);
    spares.set(spare, image);
    void spare.gone.then(() => spares.has(spare) && this.discard(spare));
    this.host.makeRoom();
  }

  #discardWorkspace(workspace: string, unused?: Promise<void>): void {
    void this.#track(this.loose.discard(workspace, unused)).then(() => this.#workspaces.delete(workspace));
  }

  #track(work: Promise<void>): Promise<void> {
    this.#underWay.add(work);
    return work.finally(() => this.#underWay.delete(work));
  }
}
