import { z } from 'zod';
import { toScriptVariableName } from '../policy/commands/compile-parameter.ts';
import {
  type Draft,
  type Fields,
  fieldsIn,
  type Format,
  literal,
  NO_TIMEOUT,
  toggle,
  word,
} from './draft.ts';

const named = z.record(z.string(), z.unknown()).default({});
const scalar = z.union([z.string(), z.number(), z.boolean()]);
const COMMAND = {
  description: word.optional(),
  command: word,
  baseArgs: z.array(word).default([]),
  parameters: named,
};
const PARAMETER = {
  type: z.enum(['string', 'number', 'integer', 'boolean']).default('string'),
  description: word.optional(),
  required: toggle.optional(),
  enum: z.array(scalar).optional(),
  default: scalar.optional(),
  position: z.number().optional(),
  argName: word.optional(),
  argValue: word.optional(),
};

type Parameter = z.output<z.ZodObject<typeof PARAMETER>>;

function flagOf({ type, position, argName, argValue }: Parameter): string | string[] | undefined {
  if (position !== undefined || !argName) return undefined;
  if (type === 'boolean' && argValue) return [argName, argValue];
  // The original passes the value as a separate argument even after "=". The array form of `flag` does the same.
  return argName.endsWith('=') ? [argName] : argName;
}

function convertCommand(name: string, value: unknown, draft: Draft): void {
  const command = draft.read(COMMAND, value, name);
  const read = command && draft.readAll(PARAMETER, Object.values(command.parameters), name);
  if (!command || !read) return;
  const all = read.map((each, at) => ({
    ...each,
    key: Object.keys(command.parameters)[at] ?? '',
    flag: flagOf(each),
  }));
  const placed = all
    .filter(({ position }) => position !== undefined)
    .sort((a, b) => (a.position ?? 0) - (b.position ?? 0));
  const used = [...placed, ...all.filter(({ flag }) => flag)];

  const [params, env]: [Fields, Fields] = [{}, {}];
  for (const each of all) {
    const { key, type, flag } = each;
    const advertised = each.default === undefined ? '' : ` (default: ${each.default})`;
    const allowDash = (!flag && type !== 'boolean') || undefined;
    const description = `${each.description ?? ''}${advertised}`.trim() || undefined;
    params[key] = {
      type,
      description,
      required: each.required || undefined,
      enum: type === 'string' ? each.enum?.map(String) : each.enum,
      flag,
      allowDash,
    };
    if (advertised)
      draft.note(
        name,
        `The default of ${key} appears only in its description, because the original never applied it.`,
      );
    if (used.includes(each)) continue;
    env[toScriptVariableName(key)] = `{{${key}}}`;
    draft.note(
      name,
      `${key} has neither a position nor an argName, so it adds no argument. The command receives it as $${toScriptVariableName(key)}.`,
    );
  }
  if (all.some((each) => each.required ?? each.enum))
    draft.note(undefined, '"required" and "enum" are now enforced.');
  const run = [
    ...[command.command, ...command.baseArgs].map(literal),
    ...used.map(({ key }) => `{{${key}}}`),
  ];
  draft.add('tools', name, { description: command.description, run, params, env });
}

export const cliMcpMapper: Format = {
  name: 'cli-mcp-mapper',
  recognises: ({ commands }) => fieldsIn(commands).some((each) => 'command' in each),
  convert(config, draft) {
    draft.note(undefined, NO_TIMEOUT);
    for (const [name, value] of Object.entries(draft.read({ commands: named }, config)?.commands ?? {}))
      convertCommand(name, value, draft);
  },
};
