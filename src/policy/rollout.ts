/** Decides which version of each layer is in force, so that a broken layer costs only itself and the layers on it. No I/O. */
import type { CompiledLayer } from './compile-layer.ts';
import { routeHooks } from './hook-routes.ts';
import { BASE, layerBelow, layersBelow } from './layers.ts';
import { Policies } from './policies.ts';
import type { Hook, Policy } from './policy.ts';
import { inOrder, isFatal, PolicyError, type Problem } from './problems.ts';
import { unavailablePolicy } from './unavailable.ts';

/** What a layer's files hold now. A layer that lies on a broken one is not compiled, and may have no error of its own. */
export interface Candidate {
  compiled?: CompiledLayer;
  error?: Error;
  /** It has no file, and passes on the policy below. */
  isEmpty?: boolean;
}

export interface LayerFailure {
  error: Error;
  /** The layer keeps its last good version, or has none, or is in force with a hook that is at fault. */
  effect: 'stale' | 'unavailable' | 'partial';
}

export interface Rollout {
  /** A layer that is unavailable has `undefined`. Empty layers are left out. */
  inForce: ReadonlyMap<string, CompiledLayer | undefined>;
  routes: ReadonlyMap<string, readonly Hook[]>;
  failures: ReadonlyMap<string, LayerFailure>;
  /** About hooks, by the layer that serves them. */
  warnings: { layer: string; problem: Problem }[];
}

export const NO_ROLLOUT: Rollout = {
  inForce: new Map(),
  routes: new Map(),
  failures: new Map(),
  warnings: [],
};

/** Each candidate comes after the one that it lies on. A `pending` layer may be half-written, and stays as it was. */
export function rollOut(
  candidates: ReadonlyMap<string, Candidate>,
  pending: ReadonlySet<string>,
  before: Rollout,
): Rollout {
  const rejected = new Map<string, Error>();
  for (const [name, { error }] of candidates) if (error && !pending.has(name)) rejected.set(name, error);
  const wasUnavailable = (layer: string) => before.inForce.has(layer) && !before.inForce.get(layer);

  // A layer that is rejected for a hook brings back its old hooks, with which another layer may collide in turn.
  for (;;) {
    const inForce = chooseVersions(candidates, pending, rejected, before.inForce);
    const { routes, problems } = routeHooks(inForce, before.routes, wasUnavailable);
    const errors = new Map<string, Problem[]>();
    const blamed = new Set<string>();
    for (const { layer, problem, rejects } of problems.filter(({ problem }) => isFatal(problem))) {
      errors.set(layer, [...(errors.get(layer) ?? []), problem]);
      if (rejects && inForce.get(layer) !== before.inForce.get(layer)) blamed.add(layer);
    }
    // What the base is to blame for may show in other layers too.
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
  // A broken base holds back every new layer. A broken tenant's layer closes its new rooms' layers.
  const isBroken = (name: string) => name !== BASE && rejected.has(name);
  const inForce = new Map<string, CompiledLayer | undefined>();
  for (const [name, { compiled, isEmpty }] of candidates) {
    if (compiled && !keepsItsVersion(name)) {
      if (!isEmpty) inForce.set(name, compiled);
    } else if (before.has(name)) inForce.set(name, before.get(name));
    else if (!isEmpty && [name, ...layersBelow(name)].some(isBroken)) inForce.set(name, undefined);
  }
  // A layer seems to be gone when the folder that holds it cannot be read.
  for (const [name, version] of before)
    if (!candidates.has(name) && keepsItsVersion(name)) inForce.set(name, version);
  return inForce;
}

/** Throws the base's error where no version of the base is in force. */
export function policiesIn({ inForce, routes, failures }: Rollout): Policies {
  const base = inForce.get(BASE)?.policy;
  if (!base) throw failures.get(BASE)?.error ?? new Error('A policy that has no error has a base.');
  const unavailable = unavailablePolicy(base);
  const layers = new Map<string, Policy>();
  for (const [name, version] of inForce) if (name !== BASE) layers.set(name, version?.policy ?? unavailable);
  return new Policies(base, layers, routes);
}

/** The warnings and risks of some of the layers in force. What several layers say of one entry is said once. */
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
