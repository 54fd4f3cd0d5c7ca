/**
 * Decides which version of each layer is active, so that a broken layer affects only itself and its descendants. It
 * does no I/O.
 */
import type { CompiledLayer } from './compile-layer.ts';
import { assignWebhookRoutes } from '../webhooks/assign-routes.ts';
import { BASE_LAYER, getParentLayer, listAncestorLayers } from './layer.ts';
import { PolicySet } from '../policy-set.ts';
import type { Webhook, Policy } from '../policy.ts';
import { sortProblems, isFatal, PolicyError, type Problem } from '../problems.ts';
import { createUnavailablePolicy } from './unavailable-policy.ts';

/**
 * The latest on-disk version of a layer. If an ancestor is broken, the layer is not compiled, so both `compiled` and
 * `error` may be unset.
 */
export interface LayerCandidate {
  compiled?: CompiledLayer;
  error?: Error;
  /** True if the layer has no files, so that its parent's policy applies unchanged. */
  isEmpty?: boolean;
}

export interface LayerFailure {
  error: Error;
  /**
   * - `stale`: the layer keeps its last good version.
   * - `unavailable`: the layer has no last good version.
   * - `partial`: the layer is active, but one of its webhooks is not served or shares its route with another tenant.
   */
  effect: 'stale' | 'unavailable' | 'partial';
}

/** The active version of every layer, with the resulting webhook routes and failures. */
export interface Rollout {
  /** An unavailable layer maps to `undefined`. Empty layers are omitted. */
  activeLayers: ReadonlyMap<string, CompiledLayer | undefined>;
  routes: ReadonlyMap<string, readonly Webhook[]>;
  failures: ReadonlyMap<string, LayerFailure>;
  /** The warnings about webhooks, each with the layer that serves the webhook. */
  warnings: { layer: string; problem: Problem }[];
}

export const EMPTY_ROLLOUT: Rollout = {
  activeLayers: new Map(),
  routes: new Map(),
  failures: new Map(),
  warnings: [],
};

/**
 * Computes the rollout that follows `previous`. In `candidates`, a parent must come before its children. A `pending`
 * layer may be half-written, so it keeps its previous version.
 */
export function computeRollout(
  candidates: ReadonlyMap<string, LayerCandidate>,
  pending: ReadonlySet<string>,
  previous: Rollout,
): Rollout {
  const rejected = new Map<string, Error>();
  for (const [name, { error }] of candidates) if (error && !pending.has(name)) rejected.set(name, error);
  const wasUnavailable = (layer: string) =>
    previous.activeLayers.has(layer) && !previous.activeLayers.get(layer);

  // Repeat until no more layers are rejected. Rejecting a layer because of a webhook restores its previous webhooks,
  // which may in turn conflict with another layer's.
  for (;;) {
    const activeLayers = chooseVersions(candidates, pending, rejected, previous.activeLayers);
    const { routes, problems } = assignWebhookRoutes(activeLayers, previous.routes, wasUnavailable);
    const errors = new Map<string, Problem[]>();
    const newlyRejected = new Set<string>();
    for (const { layer, problem, rejectsLayer } of problems.filter(({ problem }) => isFatal(problem))) {
      errors.set(layer, [...(errors.get(layer) ?? []), problem]);
      if (rejectsLayer && activeLayers.get(layer) !== previous.activeLayers.get(layer))
        newlyRejected.add(layer);
    }
    // An error in the base can also show up in other layers, so reject only the base before trying again.
    for (const layer of newlyRejected.has(BASE_LAYER) ? [BASE_LAYER] : newlyRejected)
      rejected.set(layer, new PolicyError(errors.get(layer) ?? []));
    if (newlyRejected.size > 0) continue;

    const failures = new Map<string, LayerFailure>();
    for (const [layer, layerErrors] of errors)
      failures.set(layer, { error: new PolicyError(layerErrors), effect: 'partial' });
    for (const [layer, error] of rejected)
      failures.set(layer, { error, effect: activeLayers.get(layer) ? 'stale' : 'unavailable' });
    for (const [layer, failure] of previous.failures) if (pending.has(layer)) failures.set(layer, failure);
    return { activeLayers, routes, failures, warnings: problems.filter(({ problem }) => !isFatal(problem)) };
  }
}

function chooseVersions(
  candidates: ReadonlyMap<string, LayerCandidate>,
  pending: ReadonlySet<string>,
  rejected: ReadonlyMap<string, Error>,
  previous: Rollout['activeLayers'],
): Rollout['activeLayers'] {
  const shouldKeepPreviousVersion = (name: string | undefined): boolean =>
    name !== undefined &&
    (pending.has(name) || rejected.has(name) || shouldKeepPreviousVersion(getParentLayer(name)));
  // If the base is broken, new layers are not activated. If a tenant's layer is, its new room layers are unavailable.
  const isBroken = (name: string) => name !== BASE_LAYER && rejected.has(name);
  const activeLayers = new Map<string, CompiledLayer | undefined>();
  for (const [name, { compiled, isEmpty }] of candidates) {
    if (compiled && !shouldKeepPreviousVersion(name)) {
      if (!isEmpty) activeLayers.set(name, compiled);
    } else if (previous.has(name)) activeLayers.set(name, previous.get(name));
    else if (!isEmpty && [name, ...listAncestorLayers(name)].some(isBroken))
      activeLayers.set(name, undefined);
  }
  // Keep layers that only appear to be gone because their parent's directory cannot be read.
  for (const [name, version] of previous)
    if (!candidates.has(name) && shouldKeepPreviousVersion(name)) activeLayers.set(name, version);
  return activeLayers;
}

/** Returns the active policies of a rollout. Throws the base layer's error if it has no active version. */
export function createPolicySet({ activeLayers, routes, failures }: Rollout): PolicySet {
  const base = activeLayers.get(BASE_LAYER)?.policy;
  if (!base)
    throw (
      failures.get(BASE_LAYER)?.error ?? new Error('The policy has no base layer, but no error was recorded.')
    );
  const unavailable = createUnavailablePolicy(base);
  const layers = new Map<string, Policy>();
  for (const [name, version] of activeLayers)
    if (name !== BASE_LAYER) layers.set(name, version?.policy ?? unavailable);
  return new PolicySet(base, layers, routes);
}

/**
 * Returns the warnings and risks of the active layers that `includesLayer` selects. A problem with an entry that
 * several layers share is returned only for the first of those layers.
 */
export function collectWarnings(
  { activeLayers, warnings: webhookWarnings }: Rollout,
  includesLayer: (layer: string) => boolean = () => true,
): Record<'warnings' | 'risks' | 'notes', Problem[]> {
  const seenKeys = new Set<string>();
  const collected: Record<'warnings' | 'risks' | 'notes', Problem[]> = { warnings: [], risks: [], notes: [] };
  for (const [layer, version] of activeLayers)
    for (const [key, { problem, isRisk }] of version?.nonFatalProblems ?? []) {
      const group = isRisk ? 'risks' : problem.severity === 'note' ? 'notes' : 'warnings';
      if (!seenKeys.has(key) && includesLayer(layer)) collected[group].push(problem);
      seenKeys.add(key);
    }
  for (const { layer, problem } of webhookWarnings)
    if (includesLayer(layer)) collected.warnings.push(problem);
  return {
    warnings: sortProblems(collected.warnings),
    risks: sortProblems(collected.risks),
    notes: sortProblems(collected.notes),
  };
}
