import { z } from 'zod';
import { WarroomError } from '../../errors.ts';
import {
  type PolicyDraft,
  listChildMappings,
  type ImportFormat,
  escapePlaceholders,
  getEntryName,
  NO_TIMEOUT_NOTE,
  lenientBoolean,
  lenientString,
} from '../policy-draft.ts';

const optionalList = z.array(z.unknown()).default([]);
const TOOL_SHAPE = {
  name: lenientString,
  description: lenientString.optional(),
  subcommand: lenientString.default(''),
  parameters: optionalList,
};
const PARAMETER_SHAPE = {
  name: lenientString,
  type: z.enum(['string', 'number', 'boolean']).default('string'),
  description: lenientString.optional(),
  flag: lenientString.optional(),
  required: lenientBoolean.optional(),
};

/**
 * Returns the program from `--program`, or else guesses it from the prefix that the tool names share, because the file
 * does not name it. Throws if the names have no common prefix.
 */
function resolveProgram(toolNames: string[], draft: PolicyDraft): string {
  if (draft.options.program) return draft.options.program;
  const [prefix, ...otherPrefixes] = new Set(toolNames.map((name) => /^([^_]+)_/.exec(name)?.[1]));
  if (!prefix || otherPrefixes.length > 0)
    throw new WarroomError(
      'invalid_policy',
      'An mcp-cli-wrapper file does not name its program. Pass it with --program.',
    );
  draft.addNote(
    undefined,
    `The file does not name its program, so "${prefix}" was guessed from the tools’ names. To use another, pass --program.`,
  );
  return prefix;
}

export const mcpCliWrapperFormat: ImportFormat = {
  name: 'mcp-cli-wrapper',
  recognises: ({ tools }) =>
    Array.isArray(tools) && listChildMappings(tools).some((each) => 'subcommand' in each),
  convert(config, draft) {
    const tools = (draft.validate({ tools: optionalList }, config)?.tools ?? []).flatMap(
      (each) => draft.validate(TOOL_SHAPE, each, getEntryName(each)) ?? [],
    );
    const program = resolveProgram(
      tools.map(({ name }) => name),
      draft,
    );
    draft.addNote(undefined, NO_TIMEOUT_NOTE);
    for (const { name, description, subcommand, parameters } of tools) {
      const validated = draft.validateAll(PARAMETER_SHAPE, parameters, name);
      if (!validated) continue;
      const params = validated.map(({ name: key, flag, required, ...rest }) => {
        const allowDash = (!flag && rest.type !== 'boolean') || undefined;
        return [
          key,
          { ...rest, required: required || undefined, flag: flag?.endsWith('=') ? [flag] : flag, allowDash },
        ] as const;
      });
      const run = [
        ...[program, ...(subcommand.match(/\S+/g) ?? [])].map(escapePlaceholders),
        ...params.map(([key]) => `{{${key}}}`),
      ];
      draft.addEntry('tools', name, { description, run, params: Object.fromEntries(params) });
    }
  },
};
