/**
 * A dynamic role is one that an agent creates at run time. It has a subset of the permissions of a policy role, and
 * loses any permission that the policy role loses. This module does no I/O.
 */
import picomatch from 'picomatch';
import { Refusal } from '../../errors.ts';
import { OPERATION_TOOLS } from '../built-ins.ts';
import { didYouMean, quoted } from '../names.ts';
import type { Policy, Role } from '../policy.ts';

/** A dynamic role as it is stored in JSON, so its field names must not change. */
export interface MadeRole {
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

type Wanted = Omit<MadeRole, 'root'>;

/**
 * Creates a dynamic role. `request.tools` may contain globs, which match the creator's tools. Throws a `Refusal` if the
 * policy already uses the name, or if the creator does not have a requested tool.
 */
export function makeRole(policy: Policy, maker: Role, wanted: Wanted): MadeRole {
  if (policy.roleNames.has(wanted.name))
    throw new Refusal('edit_conflict', `The policy has a role ${quoted(wanted.name)}. Choose another name.`);
  const held = [...maker.tools];
  const tools = wanted.tools.flatMap((pattern) => {
    if (maker.tools.has(pattern) || (maker.serverTools.has(pattern) && !policy.commands.has(pattern)))
      return pattern;
    // As in a policy, a bare `*` matches only commands and workspace tools, and not the other built-in tools.
    const isOpen = (name: string) => policy.commands.has(name) || name.startsWith('workspace_');
    const found = /^[\w.-]*\*$/.test(pattern)
      ? held.filter(pattern === '*' ? isOpen : (name) => picomatch(pattern)(name))
      : [];
    if (found.length > 0) return found;
    throw new Refusal(
      'permission_denied',
      `Your role has no tool ${quoted(pattern)}, so it cannot grant it.${didYouMean(pattern, held)}`,
    );
  });
  const implied = tools.some((name) => policy.commands.has(name))
    ? OPERATION_TOOLS.filter((name) => maker.tools.has(name) && !policy.commands.has(name))
    : [];
  return {
    ...wanted,
    root: maker.root ?? maker.name,
    tools: [...new Set([...tools, ...implied])],
    readOnly: wanted.readOnly || maker.readOnly,
  };
}

/**
 * Returns a dynamic role's permissions under the current policy. Returns `undefined` if the policy no longer has its
 * root role, or defines a role with the same name.
 */
export function roleUnder(policy: Policy, made: MadeRole): Role | undefined {
  const root = policy.roles.get(made.root);
  if (!root || policy.roleNames.has(made.name)) return undefined;
  const { name, description, prompt, capabilities } = made;
  return {
    ...root,
    ...{ name, description, prompt, root: root.name },
    profile: { ...root.profile, capabilities, quality_gates: [] },
    tools: new Set(made.tools.filter((tool) => root.tools.has(tool))),
    serverTools: root.serverTools.narrowedTo(made.tools),
    bundles: [],
    readOnly: made.readOnly || root.readOnly,
  };
}
