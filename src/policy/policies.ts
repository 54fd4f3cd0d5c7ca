import { BASE, layerBelow } from './layers.ts';
import type { Hook, Policy } from './policy.ts';

export interface RoomName {
  tenant: string;
  name?: string;
}

export function layerOf({ tenant, name }: RoomName): string {
  return name === undefined ? `tenants/${tenant}` : `tenants/${tenant}/rooms/${name}`;
}

/** A policy with its layers applied: one for each tenant and room that has a layer, and the base for all others. */
export class Policies {
  /** Of the `idle` and `retain` periods of all layers. */
  readonly shortestPeriodMs: number = Infinity;
  readonly longestRetainMs: number = 0;

  /** `hooks` are those of all layers, by route. A route has several only while tenants dispute it. */
  constructor(
    readonly base: Policy,
    readonly layers: ReadonlyMap<string, Policy> = new Map(),
    readonly hooks: ReadonlyMap<string, readonly Hook[]> = new Map(),
  ) {
    for (const { rooms, unavailable } of [base, ...layers.values()]) {
      if (unavailable) continue;
      this.shortestPeriodMs = Math.min(this.shortestPeriodMs, rooms.idleMs, rooms.retainMs);
      this.longestRetainMs = Math.max(this.longestRetainMs, rooms.retainMs);
    }
  }

  /** Without a room's name, the tenant's. */
  of(room: RoomName): Policy {
    if (this.layers.size === 0) return this.base;
    return this.layers.get(layerOf(room)) ?? this.layers.get(layerOf({ tenant: room.tenant })) ?? this.base;
  }

  /** Those under which any number of new rooms can come. */
  forNewRooms(): Policy[] {
    const policies = [this.base];
    for (const [layer, policy] of this.layers) if (layerBelow(layer) === BASE) policies.push(policy);
    return policies;
  }
}

/** The policies in force. Whoever reads `current` once sees one version whole. */
export interface PolicySource {
  readonly current: Policies;
  /** Gives the function that stops the calls. */
  onChange(listener: () => void): () => void;
}

export function fixedPolicies(current: Policies): PolicySource {
  return { current, onChange: () => () => {} };
}
