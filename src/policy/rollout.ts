/**
 * Decides which version of each layer is active, so that a broken layer affects only itself and its descendants. It
 * does no I/O.
 */
import type { CompiledLayer } from './compile-layer.ts';
import { routeHooks } from './hook-routes.ts';
import { BASE, layerBelow, layersBelow } from './layers.ts';
import { Policies } from './policies.ts';
import type { Hook, Policy } from './policy.ts';
import { inOrder, isFatal, PolicyError, type Problem } from './problems.ts';
import { unavailablePolicy } from './unavailable.ts';

/**
 * The latest on-disk version of a layer. If an ancestor is broken, the layer is not compiled, so both `compiled` and
 * `error` may be unset.
 */
export interface Candidate {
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
  inForce: ReadonlyMap<string, CompiledLayer | undefined>;
  routes: ReadonlyMap<string, readonly Hook[]>;
  failures: ReadonlyMap<string, LayerFailure>;
  /** The warnings about webhooks, each with the layer that serves the webhook. */
  warnings: { layer: string; problem: Problem }[];
}

export const NO_ROLLOUT: Rollout = {
  inForce: new Map(),
  routes: new Map(),
  failures: new Map(),
  warnings: [],
};

/**
 * Computes the rollout that follows `previous`. In `candidates`, a parent must come before its children. A `pending`
 * layer may be half-written, so it keeps its previous version.
 */
export function rollOut(
  candidates: ReadonlyMap<string, Candidate>,
  pending: ReadonlySet<string>,
  before: Rollout,
): Rollout {
  const rejected = new Map<string, Error>();
  for (const [name, { error }] of candidates) if (error && !pending.has(name)) rejected.set(name, error);
  const wasUnavailable = (layer: string) => before.inForce.has(layer) && !before.inForce.get(layer);

  // Repeat until no more layers are rejected. Rejecting a layer because of a webhook restores its previous webhooks,
  // which may in turn conflict with another layer's.
  for (;;) {
    const inForce = chooseVersions(candidates, pending, rejected, before.inForce);
    const { routes, problems } = routeHooks(inForce, before.routes, wasUnavailable);
    const errors = new Map<string, Problem[]>();
    const blamed = new Set<string>();
    for (const { layer, problem, rejects } of problems.filter(({ problem }) => isFatal(problem))) {
      errors.set(layer, [...(errors.get(layer) ?? []), problem]);
      if (rejects && inForce.get(layer) !== before.inForce.get(layer)) blamed.add(layer);
    }
    // An error in the base can also show up in other layers, so reject only the base before trying again.
    for (const layer of blamed.has(BASE) ? [BASE] : blamed)
      rejected.set(layer, new PolicyError(errors.get(layer) ?? []));
    if (blamed.size > 0) continue;

    const failures = new Map<string, LayerFailure>();
    for (const [layer, own] of errors)
      failures.set(layer, { error: new PolicyError(own), effect: 'partial' });
    for (const [layer, error] of rejected)
      failures.set(layer, { error, effect: inForce.get(layer) ? 'stale' : 'unavailable' });
    for (const [layer, failure] of before.failures) if (pending.has(layer)) failures.set(layer, failure);
    return { inForce, routes, failures, warnings: problems.filter(({ problem }) => !isFatal(problem)) };
  }
}

function chooseVersions(
  candidates: ReadonlyMap<string, Candidate>,
  pending: ReadonlySet<string>,
  rejected: ReadonlyMap<string, Error>,
  before: Rollout['inForce'],
): Rollout['inForce'] {
  const keepsItsVersion = (name: string | undefined): boolean =>
    name !== undefined && (pending.has(name) || rejected.has(name) || keepsItsVersion(layerBelow(name)));
  // If the base is broken, new layers are not activated. If a tenant's layer is, its new room layers are unavailable.
  const isBroken = (name: string) => name !== BASE && rejected.has(name);
  const inForce = new Map<string, CompiledLayer | undefined>();
  for (const [name, { compiled, isEmpty }] of candidates) {
    if (compiled && !keepsItsVersion(name)) {
      if (!isEmpty) inForce.set(name, compiled);
    } else if (before.has(name)) inForce.set(name, before.get(name));
    else if (!isEmpty && [name, ...layersBelow(name)].some(isBroken)) inForce.set(name, undefined);
  }
  // Keep layers that only appear to be gone because their parent's directory cannot be read.
  for (const [name, version] of before)
    if (!candidates.has(name) && keepsItsVersion(name)) inForce.set(name, version);
  return inForce;
}

/** Returns the active policies of a rollout. Throws the base layer's error if it has no active version. */
export function policiesIn({ inForce, routes, failures }: Rollout): Policies {
  const base = inForce.get(BASE)?.policy;
  if (!base)
    throw failures.get(BASE)?.error ?? new Error('The policy has no base layer, but no error was recorded.');
  const unavailable = unavailablePolicy(base);
  const layers = new Map<string, Policy>();
  for (const [name, version] of inForce) if (name !== BASE) layers.set(name, version?.policy ?? unavailable);
  return new Policies(base, layers, routes);
}

/**
 * Returns the warnings and risks of the active layers that `includesLayer` selects. A problem with an entry that
 * several layers share is returned only for the first of those layers.
 */
export function collectRemarks(
  { inForce, warnings: ofHooks }: Rollout,
  isWanted: (layer: string) => boolean = () => true,
): { warnings: Problem[]; risks: Problem[] } {
  const said = new Set<string>();
  const found: Record<'warnings' | 'risks', Problem[]> = { warnings: [], risks: [] };
  for (const [layer, version] of inForce)
    for (const [key, { problem, isRisk }] of version?.remarks ?? []) {
      if (!said.has(key) && isWanted(layer)) found[isRisk ? 'risks' : 'warnings'].push(problem);
      said.add(key);
    }
  for (const { layer, problem } of ofHooks) if (isWanted(layer)) found.warnings.push(problem);
  return { warnings: inOrder(found.warnings), risks: inOrder(found.risks) };
}
