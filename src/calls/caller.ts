import type { Policy, Role } from '../policy/policy.ts';

/** The authenticated caller of a tool, and the room that the call is for. */
export interface Caller {
  tenant: string;
  room: string;
  subject: string;
  /** The author of the caller's git commits. */
  identity: { name: string; email: string };
  /** The room's effective policy, including its tenant's and its own layers, when the request arrived. */
  policy: Policy;
  role: Role;
  address: string | undefined;
}

export const toRoomKey = ({ tenant, room }: Caller) => ({ tenant, name: room });
