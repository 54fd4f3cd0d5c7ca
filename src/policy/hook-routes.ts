/** Assigns HTTP routes to the webhooks of all active layers, and resolves conflicts between them. It does no I/O. */
import type { CompiledLayer } from './compile-layer.ts';
import { BASE } from './layers.ts';
import { layerOf } from './policies.ts';
import type { Hook } from './policy.ts';
import type { Problem } from './problems.ts';

export interface HookProblem {
  layer: string;
  problem: Problem;
  /** True if the layer caused the problem, so that its new version must not take effect. */
  rejects: boolean;
}

interface Claim {
  hook: Hook;
  /** The layer against which a conflict is reported. */
  layer: string;
  /** If two webhooks want the same route, the one with the lower rank wins. */
  rank: number;
}

/**
 * Ranks a webhook's request for a route. The base layer's webhooks come first, then the room that already had the
 * route, then that room's tenant, so that no edit takes a route away from another tenant or room.
 */
function rankClaim(hook: Hook, isBases: boolean, holders: readonly Hook[] = []): number {
  if (isBases) return 0;
  const holder = holders.find(({ tenant }) => tenant === hook.tenant);
  if (!holder) return 3;
  return holder.room === hook.room ? 1 : 2;
}

/**
 * Returns the webhooks that serve each route, and the problems with them. In `layers`, an unavailable layer maps to
 * `undefined`. A layer for which `wasUnavailable` returns true is not rejected for a conflict with another tenant,
 * because it may have had the route first.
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
    `The webhook "${hook.name}" of the tenant ${hook.tenant} has this route too. Give one of them a different "route".`;
  for (const claim of claims.sort((a, b) => a.rank - b.rank)) {
    const { route, tenant, name } = claim.hook;
    const holders = winners.get(route) ?? [];
    const twin = holders.find(({ hook }) => hook.tenant === tenant) ?? holders[0];
    if (names.has(`${tenant} ${name}`))
      complain(
        claim,
        'room',
        'Another room of this tenant has a webhook with this name. Rename one of them.',
      );
    else if (!twin) winners.set(route, [claim]);
    else if (
      twin.layer === BASE ||
      twin.hook.tenant === tenant ||
      (twin.rank < claim.rank && !wasUnavailable(claim.layer))
    )
      complain(claim, 'route', taken(twin));
    else {
      // It is not known which tenant had the route first, for example after a restart. The tenants share the route,
      // and neither layer is rejected.
      complain(claim, 'route', taken(twin), false);
      if (holders.length === 1) complain(twin, 'route', taken(claim), false);
      holders.push(claim);
    }
    names.add(`${tenant} ${name}`);
  }
  const routes = new Map([...winners].map(([route, holders]) => [route, holders.map(({ hook }) => hook)]));
  return { routes, problems };
}
