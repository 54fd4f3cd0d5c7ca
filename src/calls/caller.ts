import type { Policy, Role } from '../policy/policy.ts';

/** Who calls, and in which room. */
export interface Caller {
  tenant: string;
  room: string;
  subject: string;
  /** As a commit should name them. */
  identity: { name: string; email: string };
  /** As it was when the request came, with the room's layers. */
  policy: Policy;
  role: Role;
  address: string | undefined;
}

export const roomOf = ({ tenant, room }: Caller) => ({ tenant, name: room });
