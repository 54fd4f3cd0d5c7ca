import type { Caller } from '../../calls/caller.ts';
import type { Policy, Role } from '../../policy/policy.ts';
import { sandboxesInUse } from '../../policy/sandbox.ts';
import { toSandbox } from '../../policy/sandboxes.ts';
import { DEFAULT_SANDBOX } from '../../policy/schema/file.ts';
import { ServerGrants } from '../../policy/server-grants.ts';

/** The parentheses make this an invalid role name, so it cannot collide with a role in a policy. */
export const OPERATOR = '(operator)';
const TOOLS = ['room_info', 'room_close', 'workspace_list', 'workspace_read', 'operation_cancel'];

/**
 * Returns the role and policy with which an operator enters a room. The role can see every operation and file. It
 * cannot run or write anything, because it has no tool that writes and its copy of the policy has no commands.
 */
export function asOperator(policy: Policy): Pick<Caller, 'policy' | 'role'> {
  const sandbox =
    sandboxesInUse(policy).find(({ workspace }) => workspace === 'read-write') ??
    toSandbox('default', DEFAULT_SANDBOX, []);
  const role: Role = {
    ...{ name: OPERATOR, description: undefined, prompt: undefined, sandbox, readOnly: false },
    ...{ skills: [], spaces: [], bundles: [], repositories: [], prompts: new Map(), resources: new Map() },
    profile: { capabilities: [], quality_gates: [] },
    tools: new Set(TOOLS),
    oversees: true,
    serverTools: new ServerGrants([], []),
  };
  return { policy: { ...policy, commands: new Map() }, role };
}
