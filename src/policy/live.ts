import { messageOf } from '../errors.ts';
import { repeat } from '../waiting.ts';
import type { Environment } from './environment.ts';
import { LayerLoader } from './layer-loader.ts';
import { LayerTree } from './layer-tree.ts';
import { BASE, layersBelow, tenantOf } from './layers.ts';
import { pace } from './pace.ts';
import type { Policies, PolicySource } from './policies.ts';
import type { Problem } from './problems.ts';
import {
  collectRemarks,
  type LayerFailure,
  NO_ROLLOUT,
  policiesIn,
  type Rollout,
  rollOut,
} from './rollout.ts';

const POLL_EVERY_MS = 400;

/** How each effect of a layer's failure is described in the log. */
const EFFECTS: Record<LayerFailure['effect'], string> = {
  stale: 'the last good one stays in force',
  unavailable: 'its requests are refused, since it has no last good version',
  partial: 'one of its webhooks is not served or shares its route with another tenant',
};

/** Receives the results of reloading a policy, for logs and metrics. */
export interface ReloadEvents {
  warning(problem: Problem): void;
  /** Called for a layer that has an error, at startup and after each edit that affects the layer. */
  failure(report: { message: string; layer: string; tenant: string | undefined; cause: string }): void;
  /** Called with both results if an edit is applied to some layers and fails in others. */
  reloaded(result: 'succeeded' | 'failed'): void;
}

/** A policy that is reloaded when its files change. A layer that breaks keeps its last good version. */
export class LivePolicy implements PolicySource {
  current: Policies;
  /** The warnings from the initial load. Later ones go to `ReloadListener.onWarning`. */
  readonly warnings: Problem[];
  readonly #listeners = new Set<() => void>();
  #rollout: Rollout;

  private constructor(
    private readonly loader: LayerLoader,
    private readonly tree: LayerTree,
  ) {
    this.#rollout = rollOut(tree.layers, tree.pending, NO_ROLLOUT);
    this.current = policiesIn(this.#rollout);
    this.warnings = collectRemarks(this.#rollout).warnings;
    loader.noteRoleNames(this.current);
  }

  /** Loads the policy. Throws if the base layer has an error. Any other broken layer is unavailable until fixed. */
  static async open(path: string, environment: Environment): Promise<LivePolicy> {
    const loader = new LayerLoader(path, environment);
    return new LivePolicy(loader, await LayerTree.open(loader));
  }

  /** False while any layer has an error. */
  get isCurrent(): boolean {
    return this.#rollout.failures.size === 0;
  }

  onChange(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Reports the layers that are already broken, and then polls for changes until `signal` aborts. */
  follow(events: ReloadEvents, signal: AbortSignal): void {
    for (const [layer, failure] of this.#rollout.failures) reportFailure(layer, failure, events);
    repeat(
      POLL_EVERY_MS,
      signal,
      () => this.poll(events),
      (error) => {
        const message = 'the policy could not be reloaded';
        events.failure({ message, layer: BASE, tenant: undefined, cause: messageOf(error) });
        events.reloaded('failed');
      },
    );
  }

  /** Reads the layers that have changed, and activates those that an earlier poll read and that are still unchanged. */
  async poll(events: ReloadEvents): Promise<void> {
    const settled = await this.tree.poll();
    if (settled.length === 0) return;
    await pace();
    const before = this.#rollout;
    const now = rollOut(this.tree.layers, this.tree.pending, before);
    await pace();
    this.current = policiesIn(now);
    this.loader.noteRoleNames(this.current);
    this.#rollout = now;

    for (const listener of [...this.#listeners]) {
      await pace();
      if (this.#listeners.has(listener)) listener();
    }
    await report(settled, before, now, events);
  }
}

function reportFailure(layer: string, { error, effect }: LayerFailure, events: ReloadEvents): void {
  const message = `the ${layer === BASE ? 'policy' : `layer ${layer}`} has an error, and ${EFFECTS[effect]}`;
  events.failure({ message, layer, tenant: tenantOf(layer), cause: error.message });
}

/** Reports the warnings, failures and result of a reload, but only for the layers that the edit affected. */
async function report(settled: string[], before: Rollout, now: Rollout, events: ReloadEvents): Promise<void> {
  const isNew = (layer: string) => now.inForce.get(layer) !== before.inForce.get(layer);
  await pace();
  for (const warning of collectRemarks(now, isNew).warnings) {
    await pace();
    events.warning(warning);
  }
  const concerned = new Set(settled.flatMap((layer) => [layer, ...layersBelow(layer)]));
  const failures = [...now.failures].filter(
    ([layer, { error }]) =>
      concerned.has(layer) || error.message !== before.failures.get(layer)?.error.message,
  );
  for (const [layer, failure] of failures) {
    await pace();
    reportFailure(layer, failure, events);
  }
  if (failures.length > 0) events.reloaded('failed');
  if (failures.length === 0 || settled.some(isNew)) events.reloaded('succeeded');
}
