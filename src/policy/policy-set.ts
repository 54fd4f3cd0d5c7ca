import { BASE_LAYER, getParentLayer } from './layers/layer.ts';
import type { Webhook, Policy } from './policy.ts';

/** Identifies a room, or a whole tenant if `name` is omitted. */
export interface PolicyScope {
  tenant: string;
  name?: string;
}

export function toLayerName({ tenant, name }: PolicyScope): string {
  return name === undefined ? `tenants/${tenant}` : `tenants/${tenant}/rooms/${name}`;
}

/** All active policies: one for each tenant or room that has its own layer, and the base policy for the rest. */
export class PolicySet {
  /** The shortest `rooms.idle` or `rooms.retain` period of any available layer. */
  readonly shortestPeriodMs: number = Infinity;
  /** The longest `rooms.retain` period of any available layer. */
  readonly longestRetainMs: number = 0;

  /** `webhooksByRoute` covers all layers. A route has several webhooks only while different tenants compete for it. */
  constructor(
    readonly base: Policy,
    readonly layers: ReadonlyMap<string, Policy> = new Map(),
    readonly webhooksByRoute: ReadonlyMap<string, readonly Webhook[]> = new Map(),
  ) {
    for (const { rooms, unavailable } of [base, ...layers.values()]) {
      if (unavailable) continue;
      this.shortestPeriodMs = Math.min(this.shortestPeriodMs, rooms.idleMs, rooms.retainMs);
      this.longestRetainMs = Math.max(this.longestRetainMs, rooms.retainMs);
    }
  }

  /** Returns the policy of the most specific layer that exists: the room's, the tenant's, or the base. */
  resolve(room: PolicyScope): Policy {
    if (this.layers.size === 0) return this.base;
    return (
      this.layers.get(toLayerName(room)) ?? this.layers.get(toLayerName({ tenant: room.tenant })) ?? this.base
    );
  }

  /** Returns the base and tenant policies. Unlike a room's policy, they can apply to any number of new rooms. */
  listPoliciesForNewRooms(): Policy[] {
    const policies = [this.base];
    for (const [layer, policy] of this.layers)
      if (getParentLayer(layer) === BASE_LAYER) policies.push(policy);
    return policies;
  }
}

/** Provides the active policies. `current` is replaced atomically, so read it once to get a consistent version. */
export interface PolicySource {
  readonly current: PolicySet;
  /** Calls `listener` after each reload. Returns a function that unsubscribes it. */
  onChange(listener: () => void): () => void;
}

export function createStaticPolicySource(current: PolicySet): PolicySource {
  return { current, onChange: () => () => {} };
}
