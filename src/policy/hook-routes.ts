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
function rankClaim(hook: Hook, isBases: boolean, holder: Hook | undefined): number {
  if (isBases) return 0;
  if (holder?.tenant !== hook.tenant) return 3;
  return holder.room === hook.room ? 1 : 2;
}

/** `layers` has `undefined` for a layer that is unavailable. `before` are the routes that have been in force. */
export function routeHooks(
  layers: ReadonlyMap<string, CompiledLayer | undefined>,
  before: ReadonlyMap<string, Hook>,
): { routes: Map<string, Hook>; problems: HookProblem[] } {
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

  const winners = new Map<string, Claim>();
  const contested = new Set<Claim>();
  const names = new Set<string>();
  const complain = ({ hook, layer }: Claim, key: string, message: string, rejects = true) =>
    problems.push({ layer, problem: hook.problem('error', key, message), rejects });
  const taken = ({ hook }: Claim) =>
    `The hook "${hook.name}" of ${hook.tenant} has this route too. Give one another "route".`;
  for (const claim of claims.sort((a, b) => a.rank - b.rank)) {
    const { route, tenant, name } = claim.hook;
    const twin = winners.get(route);
    if (names.has(`${tenant} ${name}`))
      complain(claim, 'room', 'Another room of the tenant has a hook of this name. Rename one.');
    else if (!twin) winners.set(route, claim);
    else if (claim.layer === BASE || twin.rank < claim.rank || twin.hook.tenant === tenant)
      complain(claim, 'route', taken(twin));
    else {
      // Nothing tells which tenant came first, as after a restart. Neither gets the route, and both keep the rest.
      complain(claim, 'route', taken(twin), false);
      if (!contested.has(twin)) complain(twin, 'route', taken(claim), false);
      contested.add(twin);
    }
    names.add(`${tenant} ${name}`);
  }
  const routes = new Map<string, Hook>();
  for (const [route, claim] of winners) if (!contested.has(claim)) routes.set(route, claim.hook);
  return { routes, problems };
}
