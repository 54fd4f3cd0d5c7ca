import type { Role } from '../policy/policy.ts';

/** Who calls, and in which room. */
export interface Caller {
  tenant: string;
  room: string;
  subject: string;
  role: Role;
  address: string | undefined;
}
