/** Roles that agents make at run time. Each is a part of a role of the policy, and shrinks with it. No I/O. */
import picomatch from 'picomatch';
import { Refusal } from '../../errors.ts';
import { OPERATION_TOOLS } from '../built-ins.ts';
import { didYouMean, quoted } from '../names.ts';
import type { Policy, Role } from '../policy.ts';

export interface MadeRole {
  name: string;
  /** The role of the policy that its maker had, or that its maker's was made from. */
  root: string;
  description?: string;
  prompt?: string;
  capabilities: string[];
  /** Exact names, so that it does not grow with the policy. */
  tools: string[];
  readOnly: boolean;
}

type Wanted = Omit<MadeRole, 'root'>;

/** `wanted.tools` may hold globs, over the maker's own tools. */
export function makeRole(policy: Policy, maker: Role, wanted: Wanted): MadeRole {
  if (policy.roleNames.has(wanted.name))
    throw new Refusal('edit_conflict', `The policy has a role ${quoted(wanted.name)}. Choose another name.`);
  const held = [...maker.tools];
  const tools = wanted.tools.flatMap((pattern) => {
    if (maker.tools.has(pattern) || (maker.serverTools.has(pattern) && !policy.commands.has(pattern)))
      return pattern;
    // As in a policy, a bare star leaves out most built-in tools.
    const isOpen = (name: string) => policy.commands.has(name) || name.startsWith('workspace_');
    const found = /^[\w.-]*\*$/.test(pattern)
      ? held.filter(pattern === '*' ? isOpen : (name) => picomatch(pattern)(name))
      : [];
    if (found.length > 0) return found;
    throw new Refusal(
      'permission_denied',
      `Your role has no tool ${quoted(pattern)}, and so cannot give it.${didYouMean(pattern, held)}`,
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

/** Nothing where the policy has lost its root, or has taken its name. */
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
