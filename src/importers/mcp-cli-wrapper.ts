import { z } from 'zod';
import { WarroomError } from '../errors.ts';
import { type Draft, fieldsIn, type Format, literal, nameIn, NO_TIMEOUT, toggle, word } from './draft.ts';

const list = z.array(z.unknown()).default([]);
const TOOL = { name: word, description: word.optional(), subcommand: word.default(''), parameters: list };
const PARAMETER = {
  name: word,
  type: z.enum(['string', 'number', 'boolean']).default('string'),
  description: word.optional(),
  flag: word.optional(),
  required: toggle.optional(),
};

/**
 * Returns the program from `--program`, or else guesses it from the prefix that the tool names share, because the file
 * does not name it. Throws if the names have no common prefix.
 */
function programOf(names: string[], draft: Draft): string {
  if (draft.options.program) return draft.options.program;
  const [prefix, ...others] = new Set(names.map((name) => /^([^_]+)_/.exec(name)?.[1]));
  if (!prefix || others.length > 0)
    throw new WarroomError(
      'invalid_policy',
      'An mcp-cli-wrapper file does not name its program. Pass it with --program.',
    );
  draft.note(
    undefined,
    `The file does not name its program, so "${prefix}" was guessed from the tools’ names. To use another, pass --program.`,
  );
  return prefix;
}

export const mcpCliWrapper: Format = {
  name: 'mcp-cli-wrapper',
  recognises: ({ tools }) => Array.isArray(tools) && fieldsIn(tools).some((each) => 'subcommand' in each),
  convert(config, draft) {
    const tools = (draft.read({ tools: list }, config)?.tools ?? []).flatMap(
      (each) => draft.read(TOOL, each, nameIn(each)) ?? [],
    );
    const program = programOf(
      tools.map(({ name }) => name),
      draft,
    );
    draft.note(undefined, NO_TIMEOUT);
    for (const { name, description, subcommand, parameters } of tools) {
      const all = draft.readAll(PARAMETER, parameters, name);
      if (!all) continue;
      const params = all.map(({ name: key, flag, required, ...rest }) => {
        const allowDash = (!flag && rest.type !== 'boolean') || undefined;
        return [
          key,
          { ...rest, required: required || undefined, flag: flag?.endsWith('=') ? [flag] : flag, allowDash },
        ] as const;
      });
      const run = [
        ...[program, ...(subcommand.match(/\S+/g) ?? [])].map(literal),
        ...params.map(([key]) => `{{${key}}}`),
      ];
      draft.add('tools', name, { description, run, params: Object.fromEntries(params) });
    }
  },
};
