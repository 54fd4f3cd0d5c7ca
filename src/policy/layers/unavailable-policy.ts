import type { Policy } from '../policy.ts';
import { DAY_MS } from '../schema/building-blocks.ts';

/** The message that a caller sees. The actual error may quote the policy, so it is only logged. */
export const POLICY_UNAVAILABLE_MESSAGE =
  'The policy layer of this tenant or room has an error, so its requests are refused until an operator fixes it. ' +
  'The gateway’s log and "warroom check" show the error.';

/**
 * Creates a policy that allows nothing, to stand in for a layer that has never loaded. The parent's policy must not
 * apply instead, because the layer may be meant to restrict it.
 */
export function createUnavailablePolicy(base: Policy): Policy {
  return {
    ...base,
    unavailable: true,
    commands: new Map(),
    roles: new Map(),
    webhooks: new Map(),
    sandboxes: new Map(),
    routes: new Map(),
    servers: new Map(),
    // The broken layer may retain workspaces for longer than the base does, so delete none until it is fixed.
    rooms: { idleMs: base.rooms.idleMs, retainMs: 36_500 * DAY_MS },
  };
}
