import { getErrorMessage } from '../errors.ts';
import { runPeriodically } from '../util/async.ts';
import type { Environment } from './references/environment.ts';
import { LayerLoader } from './layers/layer-loader.ts';
import { LayerTree } from './layers/layer-tree.ts';
import { BASE_LAYER, listAncestorLayers, getLayerTenant } from './layers/layer.ts';
import { yieldIfDue } from '../util/yield-if-due.ts';
import type { PolicySet, PolicySource } from './policy-set.ts';
import type { Problem } from './problems.ts';
import {
  collectWarnings,
  type LayerFailure,
  EMPTY_ROLLOUT,
  createPolicySet,
  type Rollout,
  computeRollout,
} from './layers/rollout.ts';

const POLL_INTERVAL_MS = 400;

/** How each effect of a layer's failure is described in the log. */
const EFFECT_DESCRIPTIONS: Record<LayerFailure['effect'], string> = {
  stale: 'the last good one stays in force',
  unavailable: 'its requests are refused, since it has no last good version',
  partial: 'one of its webhooks is not served or shares its route with another tenant',
};

/** Receives the results of reloading a policy, for logs and metrics. */
export interface ReloadListener {
  onWarning(problem: Problem): void;
  /** Called for a layer that has an error, at startup and after each edit that affects the layer. */
  onFailure(failure: { message: string; layer: string; tenant: string | undefined; cause: string }): void;
  /** Called with both results if an edit is applied to some layers and fails in others. */
  onReload(result: 'succeeded' | 'failed'): void;
}

/** A policy that is reloaded when its files change. A layer that breaks keeps its last good version. */
export class LivePolicy implements PolicySource {
  current: PolicySet;
  /** The warnings from the initial load. Later ones go to `ReloadListener.onWarning`. */
  readonly initialWarnings: Problem[];
  readonly #changeListeners = new Set<() => void>();
  #rollout: Rollout;

  private constructor(
    private readonly loader: LayerLoader,
    private readonly tree: LayerTree,
  ) {
    this.#rollout = computeRollout(tree.layers, tree.pending, EMPTY_ROLLOUT);
    this.current = createPolicySet(this.#rollout);
    this.initialWarnings = collectWarnings(this.#rollout).warnings;
    loader.updateRoleNames(this.current);
  }

  /** Loads the policy. Throws if the base layer has an error. Any other broken layer is unavailable until fixed. */
  static async open(path: string, environment: Environment): Promise<LivePolicy> {
    const loader = new LayerLoader(path, environment);
    return new LivePolicy(loader, await LayerTree.open(loader));
  }

  /** False while any layer has an error. */
  get isUpToDate(): boolean {
    return this.#rollout.failures.size === 0;
  }

  onChange(listener: () => void): () => void {
    this.#changeListeners.add(listener);
    return () => void this.#changeListeners.delete(listener);
  }

  /** Reports the layers that are already broken, and then polls for changes until `signal` aborts. */
  watch(reloadListener: ReloadListener, signal: AbortSignal): void {
    for (const [layer, failure] of this.#rollout.failures) reportFailure(layer, failure, reloadListener);
    runPeriodically(
      POLL_INTERVAL_MS,
      signal,
      () => this.poll(reloadListener),
      (error) => {
        const message = 'the policy could not be reloaded';
        reloadListener.onFailure({
          message,
          layer: BASE_LAYER,
          tenant: undefined,
          cause: getErrorMessage(error),
        });
        reloadListener.onReload('failed');
      },
    );
  }

  /** Reads the layers that have changed, and activates those that an earlier poll read and that are still unchanged. */
  async poll(reloadListener: ReloadListener): Promise<void> {
    const settled = await this.tree.poll();
    if (settled.length === 0) return;
    await yieldIfDue();
    const previous = this.#rollout;
    const next = computeRollout(this.tree.layers, this.tree.pending, previous);
    await yieldIfDue();
    this.current = createPolicySet(next);
    this.loader.updateRoleNames(this.current);
    this.#rollout = next;

    for (const listener of [...this.#changeListeners]) {
      await yieldIfDue();
      if (this.#changeListeners.has(listener)) listener();
    }
    await reportReload(settled, previous, next, reloadListener);
  }
}

function reportFailure(layer: string, { error, effect }: LayerFailure, reloadListener: ReloadListener): void {
  const message = `the ${layer === BASE_LAYER ? 'policy' : `layer ${layer}`} has an error, and ${EFFECT_DESCRIPTIONS[effect]}`;
  reloadListener.onFailure({ message, layer, tenant: getLayerTenant(layer), cause: error.message });
}

/** Reports the warnings, failures and result of a reload, but only for the layers that the edit affected. */
async function reportReload(
  settled: string[],
  previous: Rollout,
  next: Rollout,
  reloadListener: ReloadListener,
): Promise<void> {
  const hasNewVersion = (layer: string) => next.activeLayers.get(layer) !== previous.activeLayers.get(layer);
  await yieldIfDue();
  for (const warning of collectWarnings(next, hasNewVersion).warnings) {
    await yieldIfDue();
    reloadListener.onWarning(warning);
  }
  const affected = new Set(settled.flatMap((layer) => [layer, ...listAncestorLayers(layer)]));
  const failures = [...next.failures].filter(
    ([layer, { error }]) =>
      affected.has(layer) || error.message !== previous.failures.get(layer)?.error.message,
  );
  for (const [layer, failure] of failures) {
    await yieldIfDue();
    reportFailure(layer, failure, reloadListener);
  }
  if (failures.length > 0) reloadListener.onReload('failed');
  if (failures.length === 0 || settled.some(hasNewVersion)) reloadListener.onReload('succeeded');
}
