import type { Policy } from './policy.ts';
import { DAY } from './schema/parts.ts';

/** What a caller is told. The error itself may quote the policy, so it goes only to the log. */
export const POLICY_UNAVAILABLE =
  'The policy layer of this tenant or room has an error, so its requests are refused until an operator fixes it. ' +
  'The gateway’s log and "warroom check" show the error.';

/** Stands in for a layer that has never loaded. The layers below must not apply, since it may be meant to narrow them. */
export function unavailablePolicy(base: Policy): Policy {
  return {
    ...base,
    unavailable: true,
    commands: new Map(),
    roles: new Map(),
    hooks: new Map(),
    sandboxes: new Map(),
    routes: new Map(),
    servers: new Map(),
    // The layer may keep workspaces for longer than the base does, so none is deleted meanwhile.
    rooms: { idleMs: base.rooms.idleMs, retainMs: 36_500 * DAY },
  };
}
