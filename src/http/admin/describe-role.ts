import { isPlaceholder, type Template } from '../../policy/commands/template.ts';
import type { Command, Policy, Role } from '../../policy/policy.ts';
import { resolveSandbox } from '../../policy/sandboxes/resolve-sandbox.ts';

/** Formats one element of an argv template. Parameters become `{{name}}`, and other references become `***`. */
const formatArgument = (template: Template) =>
  template
    .map((part) => (typeof part === 'string' ? part : isPlaceholder(part) ? `{{${part.parameter}}}` : '***'))
    .join('');

/** Returns the command as the policy defines it, with one line for each step of each variant. */
function formatCommandLines({ variants }: Command): string[] {
  return variants.flatMap(({ steps }) =>
    steps.map(({ program }) =>
      program.kind === 'script' ? program.script : program.argv.map(formatArgument).join(' '),
    ),
  );
}

/** Returns a role as `GET /admin/roles` reports it. */
export function describeRole({ commands }: Policy, role: Role) {
  const { name, description, root, tools, serverTools } = role;
  const { name: sandbox, workspace, network } = resolveSandbox(role);
  return {
    ...{ name, description, madeFrom: root, sandbox, workspace },
    reaches: [
      ...(network?.allow.map(({ text }) => text) ?? []),
      ...(network?.routes.map((route) => `route ${route}`) ?? []),
    ],
    commands: [...tools]
      .flatMap((tool) => commands.get(tool) ?? [])
      .map((command) => ({ name: command.name, runs: formatCommandLines(command) })),
    builtIn: [...tools].filter((tool) => !commands.has(tool)),
    servers: serverTools.servers,
  };
}
