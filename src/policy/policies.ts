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
  /** By route, of all layers. */
  hooks: ReadonlyMap<string, Hook> = new Map();

  constructor(
    readonly base: Policy,
    readonly layers: ReadonlyMap<string, Policy> = new Map(),
  ) {}

  /** Without a room's name, the tenant's. */
  of(room: RoomName): Policy {
    if (this.layers.size === 0) return this.base;
    return this.layers.get(layerOf(room)) ?? this.layers.get(layerOf({ tenant: room.tenant })) ?? this.base;
  }

  /** Those under which any number of new rooms can come. */
  forNewRooms(): Policy[] {
    return [
      this.base,
      ...[...this.layers].flatMap(([layer, policy]) => (layer.split('/').length === 2 ? policy : [])),
    ];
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
