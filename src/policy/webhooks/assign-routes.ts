/** Assigns HTTP routes to the webhooks of all active layers, and resolves conflicts between them. It does no I/O. */
import type { CompiledLayer } from '../layers/compile-layer.ts';
import { BASE_LAYER } from '../layers/layer.ts';
import { toLayerName } from '../policy-set.ts';
import type { Webhook } from '../policy.ts';
import type { Problem } from '../problems.ts';

export interface WebhookProblem {
  layer: string;
  problem: Problem;
  /** True if the layer caused the problem, so that its new version must not take effect. */
  rejectsLayer: boolean;
}

interface RouteRequest {
  webhook: Webhook;
  /** The layer against which a conflict is reported. */
  layer: string;
  /** If two webhooks want the same route, the one with the lower rank wins. */
  rank: number;
}

/**
 * Ranks a webhook's request for a route. The base layer's webhooks come first, then the room that already had the
 * route, then that room's tenant, so that no edit takes a route away from another tenant or room.
 */
function rankRequest(webhook: Webhook, isFromBase: boolean, previousOwners: readonly Webhook[] = []): number {
  if (isFromBase) return 0;
  const previousOwner = previousOwners.find(({ tenant }) => tenant === webhook.tenant);
  if (!previousOwner) return 3;
  return previousOwner.room === webhook.room ? 1 : 2;
}

/**
 * Returns the webhooks that serve each route, and the problems with them. In `layers`, an unavailable layer maps to
 * `undefined`. A layer for which `wasUnavailable` returns true is not rejected for a conflict with another tenant,
 * because it may have had the route first.
 */
export function assignWebhookRoutes(
  layers: ReadonlyMap<string, CompiledLayer | undefined>,
  previousRoutes: ReadonlyMap<string, readonly Webhook[]>,
  wasUnavailable: (layer: string) => boolean,
): { routes: Map<string, Webhook[]>; problems: WebhookProblem[] } {
  const problems: WebhookProblem[] = [];
  const requests: RouteRequest[] = [];
  const findServingLayer = ({ tenant, room }: Webhook) =>
    [toLayerName({ tenant, name: room }), toLayerName({ tenant })].find((name) => layers.has(name)) ??
    BASE_LAYER;
  const baseWebhooks = layers.get(BASE_LAYER)?.policy.webhooks;
  for (const [layer, compiled] of layers) {
    if (!compiled?.webhooks.size) continue;
    for (const { webhook, problem } of [...compiled.webhooks.values()].flat()) {
      if (findServingLayer(webhook) !== layer) continue;
      if (problem) problems.push({ layer, problem, rejectsLayer: problem.severity === 'error' });
      if (problem?.severity === 'error') continue;
      const isFromBase = baseWebhooks?.get(webhook.name) === webhook;
      const rank = rankRequest(webhook, isFromBase, previousRoutes.get(webhook.route));
      requests.push({ webhook, layer: isFromBase ? BASE_LAYER : layer, rank });
    }
  }

  const winners = new Map<string, RouteRequest[]>();
  const usedNames = new Set<string>();
  const reportConflict = (
    { webhook, layer }: RouteRequest,
    key: string,
    message: string,
    rejectsLayer = true,
  ) => problems.push({ layer, problem: webhook.createProblem('error', key, message), rejectsLayer });
  const describeConflict = ({ webhook }: RouteRequest) =>
    `The webhook "${webhook.name}" of the tenant ${webhook.tenant} has this route too. Give one of them a different "route".`;
  for (const request of requests.sort((a, b) => a.rank - b.rank)) {
    const { route, tenant, name } = request.webhook;
    const owners = winners.get(route) ?? [];
    const rival = owners.find(({ webhook }) => webhook.tenant === tenant) ?? owners[0];
    if (usedNames.has(`${tenant} ${name}`))
      reportConflict(
        request,
        'room',
        'Another room of this tenant has a webhook with this name. Rename one of them.',
      );
    else if (!rival) winners.set(route, [request]);
    else if (
      rival.layer === BASE_LAYER ||
      rival.webhook.tenant === tenant ||
      (rival.rank < request.rank && !wasUnavailable(request.layer))
    )
      reportConflict(request, 'route', describeConflict(rival));
    else {
      // It is not known which tenant had the route first, for example after a restart. The tenants share the route,
      // and neither layer is rejected.
      reportConflict(request, 'route', describeConflict(rival), false);
      if (owners.length === 1) reportConflict(rival, 'route', describeConflict(request), false);
      owners.push(request);
    }
    usedNames.add(`${tenant} ${name}`);
  }
  const routes = new Map(
    [...winners].map(([route, owners]) => [route, owners.map(({ webhook }) => webhook)]),
  );
  return { routes, problems };
}
