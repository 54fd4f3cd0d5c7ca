import { isParameter, type Template } from '../../policy/commands/template.ts';
import type { Command, Policy, Role } from '../../policy/policy.ts';
import { sandboxFor } from '../../policy/sandbox.ts';

/** Formats one element of an argv template. Parameters become `{{name}}`, and other references become `***`. */
const wordOf = (word: Template) =>
  word
    .map((part) => (typeof part === 'string' ? part : isParameter(part) ? `{{${part.parameter}}}` : '***'))
    .join('');

/** Returns the command as the policy defines it, with one line for each step of each variant. */
function linesOf({ variants }: Command): string[] {
  return variants.flatMap(({ steps }) =>
    steps.map(({ program }) =>
      program.kind === 'script' ? program.script : program.words.map(wordOf).join(' '),
    ),
  );
}

/** Returns a role as `GET /admin/roles` reports it. */
export function describeRole({ commands }: Policy, role: Role) {
  const { name, description, root, tools, serverTools } = role;
  const { name: sandbox, workspace, network } = sandboxFor(role);
  return {
    ...{ name, description, madeFrom: root, sandbox, workspace },
    reaches: [
      ...(network?.allow.map(({ text }) => text) ?? []),
      ...(network?.routes.map((route) => `route ${route}`) ?? []),
    ],
    commands: [...tools]
      .flatMap((tool) => commands.get(tool) ?? [])
      .map((command) => ({ name: command.name, runs: linesOf(command) })),
    builtIn: [...tools].filter((tool) => !commands.has(tool)),
    servers: serverTools.servers,
  };
}
