import { checkArguments } from './commands/arguments.ts';
import { messageOf } from '../errors.ts';
import type { Entry } from './layers.ts';
import { didYouMean } from './names.ts';
import { layerOf, type Policies } from './policies.ts';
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
    report.at('secret').error('A hook needs a secret that is not empty.');
  if (
    layer.startsWith('tenants/') &&
    !`${layerOf({ tenant: value.tenant, name: value.room })}/`.startsWith(`${layer}/`)
  )
    report.error(`A hook in ${layer} can serve no other tenant or room.`);
  return {
    ...value,
    name,
    route: value.route ?? `/hooks/${name}`,
    secret,
    secrets: secretsIn([secret]),
    problem: (severity, key, message) => document.locate({ severity, place: ['hooks', name, key], message }),
  };
}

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

/** The hooks that are in force in their own rooms, by route. */
export function hooksIn(policies: Policies, problems: Problem[]): Map<string, Hook> {
  const routes = new Map<string, Hook>();
  const names = new Set<string>();
  for (const hook of new Set(
    [policies.base, ...policies.layers.values()].flatMap(({ hooks }) => [...hooks.values()]),
  )) {
    const policy = policies.of({ tenant: hook.tenant, name: hook.room });
    if (policy.hooks.get(hook.name) !== hook) continue;
    const twin = routes.get(hook.route);
    const isRepeated = names.size === names.add(`${hook.tenant} ${hook.name}`).size;
    if (isRepeated)
      problems.push(
        hook.problem('error', 'room', 'Another room of the tenant has a hook of this name. Rename one.'),
      );
    const fault = twin
      ? hook.problem(
          'error',
          'route',
          `The hook "${twin.name}" of ${twin.tenant} has this route too. Give one another "route".`,
        )
      : faultOf(hook, policy);
    if (fault) problems.push(fault);
    routes.set(hook.route, hook);
  }
  return routes;
}
