import type { Caller } from '../../calls/caller.ts';
import type { Policy, Role } from '../../policy/policy.ts';
import { listSandboxesInUse } from '../../policy/sandboxes/resolve-sandbox.ts';
import { compileSandbox } from '../../policy/sandboxes/compile-sandbox.ts';
import { DEFAULT_SANDBOX } from '../../policy/schema/policy-file.ts';
import { ServerGrants } from '../../policy/roles/server-grants.ts';

/** The parentheses make this an invalid role name, so it cannot collide with a role in a policy. */
export const OPERATOR_ROLE_NAME = '(operator)';
const OPERATOR_TOOLS = ['room_info', 'room_close', 'workspace_list', 'workspace_read', 'operation_cancel'];

/**
 * Returns the role and policy with which an operator enters a room. The role can see every operation and file. It
 * cannot run or write anything, because it has no tool that writes and its copy of the policy has no commands.
 */
export function createOperatorAccess(policy: Policy): Pick<Caller, 'policy' | 'role'> {
  const sandbox =
    listSandboxesInUse(policy).find(({ workspace }) => workspace === 'read-write') ??
    compileSandbox('default', DEFAULT_SANDBOX, []);
  const role: Role = {
    ...{ name: OPERATOR_ROLE_NAME, description: undefined, prompt: undefined, sandbox, readOnly: false },
    ...{ skills: [], spaces: [], bundles: [], repositories: [], prompts: new Map(), resources: new Map() },
    profile: { capabilities: [], quality_gates: [] },
    tools: new Set(OPERATOR_TOOLS),
    isOperator: true,
    serverTools: new ServerGrants([], []),
  };
  return { policy: { ...policy, commands: new Map() }, role };
}
