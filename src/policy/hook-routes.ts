/** Gives each route to one hook of all the layers in force. No I/O. */
import type { CompiledLayer } from './compile-layer.ts';
import { BASE } from './layers.ts';
import { layerOf } from './policies.ts';
import type { Hook } from './policy.ts';
import type { Problem } from './problems.ts';

export interface HookProblem {
  layer: string;
  problem: Problem;
  /** Whether the layer is to blame, and may not take effect. */
  rejects: boolean;
}

interface Claim {
  hook: Hook;
  /** The layer that answers for it. */
  layer: string;
  /** Of two hooks that collide, the lower rank wins. */
  rank: number;
}

/** The base wins, and then whoever had the route before, so that no edit takes a route from another tenant or room. */
function rankClaim(hook: Hook, isBases: boolean, holders: readonly Hook[] = []): number {
  if (isBases) return 0;
  const holder = holders.find(({ tenant }) => tenant === hook.tenant);
  if (!holder) return 3;
  return holder.room === hook.room ? 1 : 2;
}

/**
 * `layers` has `undefined` for a layer that is unavailable. `before` are the routes that have been in force.
 * A layer that `wasUnavailable` may have had its route before another tenant did, and so is not to blame.
 */
export function routeHooks(
  layers: ReadonlyMap<string, CompiledLayer | undefined>,
  before: ReadonlyMap<string, readonly Hook[]>,
  wasUnavailable: (layer: string) => boolean,
): { routes: Map<string, Hook[]>; problems: HookProblem[] } {
  const problems: HookProblem[] = [];
  const claims: Claim[] = [];
  const servingLayer = ({ tenant, room }: Hook) =>
    [layerOf({ tenant, name: room }), layerOf({ tenant })].find((name) => layers.has(name)) ?? BASE;
  const basesHooks = layers.get(BASE)?.policy.hooks;
  for (const [layer, compiled] of layers) {
    if (!compiled?.hooks.size) continue;
    for (const { hook, fault } of [...compiled.hooks.values()].flat()) {
      if (servingLayer(hook) !== layer) continue;
      if (fault) problems.push({ layer, problem: fault, rejects: fault.severity === 'error' });
      if (fault?.severity === 'error') continue;
      const isBases = basesHooks?.get(hook.name) === hook;
      const rank = rankClaim(hook, isBases, before.get(hook.route));
      claims.push({ hook, layer: isBases ? BASE : layer, rank });
    }
  }

  const winners = new Map<string, Claim[]>();
  const names = new Set<string>();
  const complain = ({ hook, layer }: Claim, key: string, message: string, rejects = true) =>
    problems.push({ layer, problem: hook.problem('error', key, message), rejects });
  const taken = ({ hook }: Claim) =>
    `The hook "${hook.name}" of ${hook.tenant} has this route too. Give one another "route".`;
  for (const claim of claims.sort((a, b) => a.rank - b.rank)) {
    const { route, tenant, name } = claim.hook;
    const holders = winners.get(route) ?? [];
    const twin = holders.find(({ hook }) => hook.tenant === tenant) ?? holders[0];
    if (names.has(`${tenant} ${name}`))
      complain(claim, 'room', 'Another room of the tenant has a hook of this name. Rename one.');
    else if (!twin) winners.set(route, [claim]);
    else if (
      twin.layer === BASE ||
      twin.hook.tenant === tenant ||
      (twin.rank < claim.rank && !wasUnavailable(claim.layer))
    )
      complain(claim, 'route', taken(twin));
    else {
      // Nothing tells which tenant came first, as after a restart. They share the route, and keep the rest.
      complain(claim, 'route', taken(twin), false);
      if (holders.length === 1) complain(twin, 'route', taken(claim), false);
      holders.push(claim);
    }
    names.add(`${tenant} ${name}`);
  }
  const routes = new Map([...winners].map(([route, holders]) => [route, holders.map(({ hook }) => hook)]));
  return { routes, problems };
}
