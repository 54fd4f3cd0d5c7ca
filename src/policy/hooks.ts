import { checkArguments } from './commands/arguments.ts';
import { messageOf } from '../errors.ts';
import { BASE, type Entry } from './layers.ts';
import { didYouMean } from './names.ts';
import { layerOf } from './policies.ts';
import type { Hook, Policy } from './policy.ts';
import type { Problem, Report } from './problems.ts';
import { type References, secretsIn, textOf } from './references.ts';
import type { HookEntry } from './schema/hook.ts';

export function compileHook(
  name: string,
  { value, layer, document }: Entry<HookEntry>,
  references: References,
  report: Report,
): Hook {
  const secret = references.compile(value.secret, document.file, report.at('secret'));
  if (textOf(secret, undefined) === '' || secret.some((part) => typeof part === 'object' && 'caller' in part))
    report.at('secret').error('A webhook needs a secret that is not empty.');
  if (
    layer.startsWith('tenants/') &&
    !`${layerOf({ tenant: value.tenant, name: value.room })}/`.startsWith(`${layer}/`)
  )
    report.error(`A webhook in the layer ${layer} cannot serve another tenant or room.`);
  return {
    ...value,
    name,
    route: value.route ?? `/hooks/${name}`,
    secret,
    secrets: secretsIn([secret]),
    problem: (severity, key, message) => document.locate({ severity, place: ['hooks', name, key], message }),
  };
}

/** Returns the first problem with a webhook's role, tool or arguments, or `undefined` if there is none. */
function faultOf(hook: Hook, { roles, roleNames, commands }: Policy): Problem | undefined {
  const [role, command] = [roles.get(hook.role), commands.get(hook.tool)];
  if (!role && roleNames.has(hook.role))
    return hook.problem('warning', 'role', 'This role is broken or removed, so deliveries fail.');
  if (!role)
    return hook.problem(
      'error',
      'role',
      `There is no role "${hook.role}".${didYouMean(hook.role, roles.keys())}`,
    );
  if (!command)
    return hook.problem(
      'error',
      'tool',
      `The policy has no command "${hook.tool}".${didYouMean(hook.tool, commands.keys())}`,
    );
  if (!role.tools.has(hook.tool))
    return hook.problem('error', 'tool', `The role "${hook.role}" does not have this tool.`);
  try {
    checkArguments(new Map([...command.parameters].filter(([, { stdin }]) => !stdin)), hook.arguments);
    return undefined;
  } catch (error) {
    return hook.problem('error', 'arguments', messageOf(error));
  }
}

/** A webhook, together with the result of checking it against one layer's policy. */
export interface LayerHook {
  hook: Hook;
  /** The problem that applies if this layer's policy serves the webhook. */
  fault: Problem | undefined;
}

/**
 * Checks the webhooks that a layer may have to serve, and groups them by the name of their tenant's or room's layer.
 * If that layer exists, it serves them instead. It inherits only its own group, so it never has to iterate over the
 * webhooks of other tenants.
 */
export function groupHooks(layer: string, candidates: Hook[], policy: Policy): Map<string, LayerHook[]> {
  const groups = new Map<string, LayerHook[]>();
  for (const hook of candidates.filter((each) => policy.hooks.get(each.name) === each)) {
    const key = layerOf({ tenant: hook.tenant, name: layer === BASE ? undefined : hook.room });
    const group = groups.get(key) ?? [];
    group.push({ hook, fault: faultOf(hook, policy) });
    groups.set(key, group);
  }
  return groups;
}
