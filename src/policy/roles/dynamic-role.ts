/**
 * A dynamic role is one that an agent creates at run time. It has a subset of the permissions of a policy role, and
 * loses any permission that the policy role loses. This module does no I/O.
 */
import picomatch from 'picomatch';
import { Refusal } from '../../errors.ts';
import { OPERATION_TOOLS } from '../built-in-tools.ts';
import { didYouMean, quoteForMessage } from '../../util/message-text.ts';
import type { Policy, Role } from '../policy.ts';

/** A dynamic role as it is stored in JSON, so its field names must not change. */
export interface DynamicRole {
  name: string;
  /** The policy role that limits this one: its creator's role or, if that is dynamic too, that role's `root`. */
  root: string;
  description?: string;
  prompt?: string;
  capabilities: string[];
  /** Exact names and never globs, so that the role does not gain tools that are added to the policy later. */
  tools: string[];
  readOnly: boolean;
}

type DynamicRoleRequest = Omit<DynamicRole, 'root'>;

/**
 * Creates a dynamic role. `request.tools` may contain globs, which match the creator's tools. Throws a `Refusal` if the
 * policy already uses the name, or if the creator does not have a requested tool.
 */
export function createDynamicRole(policy: Policy, creator: Role, request: DynamicRoleRequest): DynamicRole {
  if (policy.roleNames.has(request.name))
    throw new Refusal(
      'edit_conflict',
      `The policy has a role ${quoteForMessage(request.name)}. Choose another name.`,
    );
  const creatorTools = [...creator.tools];
  const tools = request.tools.flatMap((pattern) => {
    if (creator.tools.has(pattern) || (creator.serverTools.has(pattern) && !policy.commands.has(pattern)))
      return pattern;
    // As in a policy, a bare `*` matches only commands and workspace tools, and not the other built-in tools.
    const isMatchedByStar = (name: string) => policy.commands.has(name) || name.startsWith('workspace_');
    const matches = /^[\w.-]*\*$/.test(pattern)
      ? creatorTools.filter(pattern === '*' ? isMatchedByStar : (name) => picomatch(pattern)(name))
      : [];
    if (matches.length > 0) return matches;
    throw new Refusal(
      'permission_denied',
      `Your role has no tool ${quoteForMessage(pattern)}, so it cannot grant it.${didYouMean(pattern, creatorTools)}`,
    );
  });
  const impliedTools = tools.some((name) => policy.commands.has(name))
    ? OPERATION_TOOLS.filter((name) => creator.tools.has(name) && !policy.commands.has(name))
    : [];
  return {
    ...request,
    root: creator.root ?? creator.name,
    tools: [...new Set([...tools, ...impliedTools])],
    readOnly: request.readOnly || creator.readOnly,
  };
}

/**
 * Returns a dynamic role's permissions under the current policy. Returns `undefined` if the policy no longer has its
 * root role, or defines a role with the same name.
 */
export function resolveDynamicRole(policy: Policy, dynamicRole: DynamicRole): Role | undefined {
  const root = policy.roles.get(dynamicRole.root);
  if (!root || policy.roleNames.has(dynamicRole.name)) return undefined;
  const { name, description, prompt, capabilities } = dynamicRole;
  return {
    ...root,
    ...{ name, description, prompt, root: root.name },
    profile: { ...root.profile, capabilities, quality_gates: [] },
    tools: new Set(dynamicRole.tools.filter((tool) => root.tools.has(tool))),
    serverTools: root.serverTools.restrictTo(dynamicRole.tools),
    bundles: [],
    readOnly: dynamicRole.readOnly || root.readOnly,
  };
}
