import { z } from 'zod';
import { toScriptVariableName } from '../../policy/commands/compile-parameter.ts';
import {
  type PolicyDraft,
  type ConfigMapping,
  listChildMappings,
  type ImportFormat,
  escapePlaceholders,
  NO_TIMEOUT_NOTE,
  lenientBoolean,
  lenientString,
} from '../policy-draft.ts';

const optionalMapping = z.record(z.string(), z.unknown()).default({});
const scalar = z.union([z.string(), z.number(), z.boolean()]);
const COMMAND_SHAPE = {
  description: lenientString.optional(),
  command: lenientString,
  baseArgs: z.array(lenientString).default([]),
  parameters: optionalMapping,
};
const PARAMETER_SHAPE = {
  type: z.enum(['string', 'number', 'integer', 'boolean']).default('string'),
  description: lenientString.optional(),
  required: lenientBoolean.optional(),
  enum: z.array(scalar).optional(),
  default: scalar.optional(),
  position: z.number().optional(),
  argName: lenientString.optional(),
  argValue: lenientString.optional(),
};

type Parameter = z.output<z.ZodObject<typeof PARAMETER_SHAPE>>;

function getFlag({ type, position, argName, argValue }: Parameter): string | string[] | undefined {
  if (position !== undefined || !argName) return undefined;
  if (type === 'boolean' && argValue) return [argName, argValue];
  // The original passes the value as a separate argument even after "=". The array form of `flag` does the same.
  return argName.endsWith('=') ? [argName] : argName;
}

function convertCommand(name: string, value: unknown, draft: PolicyDraft): void {
  const command = draft.validate(COMMAND_SHAPE, value, name);
  const validated = command && draft.validateAll(PARAMETER_SHAPE, Object.values(command.parameters), name);
  if (!command || !validated) return;
  const parameters = validated.map((parameter, index) => ({
    ...parameter,
    key: Object.keys(command.parameters)[index] ?? '',
    flag: getFlag(parameter),
  }));
  const positionals = parameters
    .filter(({ position }) => position !== undefined)
    .sort((a, b) => (a.position ?? 0) - (b.position ?? 0));
  const inArgv = [...positionals, ...parameters.filter(({ flag }) => flag)];

  const [params, env]: [ConfigMapping, ConfigMapping] = [{}, {}];
  for (const parameter of parameters) {
    const { key, type, flag } = parameter;
    const defaultSuffix = parameter.default === undefined ? '' : ` (default: ${parameter.default})`;
    const allowDash = (!flag && type !== 'boolean') || undefined;
    const description = `${parameter.description ?? ''}${defaultSuffix}`.trim() || undefined;
    params[key] = {
      type,
      description,
      required: parameter.required || undefined,
      enum: type === 'string' ? parameter.enum?.map(String) : parameter.enum,
      flag,
      allowDash,
    };
    if (defaultSuffix)
      draft.addNote(
        name,
        `The default of ${key} appears only in its description, because the original never applied it.`,
      );
    if (inArgv.includes(parameter)) continue;
    env[toScriptVariableName(key)] = `{{${key}}}`;
    draft.addNote(
      name,
      `${key} has neither a position nor an argName, so it adds no argument. The command receives it as $${toScriptVariableName(key)}.`,
    );
  }
  if (parameters.some((parameter) => parameter.required ?? parameter.enum))
    draft.addNote(undefined, '"required" and "enum" are now enforced.');
  const run = [
    ...[command.command, ...command.baseArgs].map(escapePlaceholders),
    ...inArgv.map(({ key }) => `{{${key}}}`),
  ];
  draft.addEntry('tools', name, { description: command.description, run, params, env });
}

export const cliMcpMapperFormat: ImportFormat = {
  name: 'cli-mcp-mapper',
  recognises: ({ commands }) => listChildMappings(commands).some((each) => 'command' in each),
  convert(config, draft) {
    draft.addNote(undefined, NO_TIMEOUT_NOTE);
    for (const [name, value] of Object.entries(
      draft.validate({ commands: optionalMapping }, config)?.commands ?? {},
    ))
      convertCommand(name, value, draft);
  },
};
