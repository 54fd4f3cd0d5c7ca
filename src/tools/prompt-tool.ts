import { z } from 'zod';
import { Refusal } from '../errors.ts';
import { didYouMean, quoted } from '../policy/names.ts';
import type { Prompt, Role } from '../policy/policy.ts';
import { renderPrompt } from '../policy/prompt-text.ts';
import { type BuiltIn, builtIn, READS, succeeded } from './built-in.ts';

/**
 * Fills in a prompt's arguments. Throws a `Refusal` for an unknown argument and, if `strict` is true, for a missing
 * required one. Otherwise a missing required argument stays as its placeholder, for the model to read.
 */
export function promptText(prompt: Prompt, given: Record<string, string>, strict: boolean): string {
  const values = new Map(Object.entries(given));
  const declared = prompt.arguments.map(({ name }) => name);
  const missing = prompt.arguments
    .filter(({ name, required }) => required && !values.has(name))
    .map(({ name }) => name);
  const unknown = [...values.keys()].find((name) => !declared.includes(name));
  if (unknown !== undefined)
    throw new Refusal(
      'invalid_arguments',
      `The prompt has no argument ${quoted(unknown)}.${didYouMean(unknown, declared)}`,
    );
  if (strict && missing.length > 0)
    throw new Refusal('invalid_arguments', `The prompt needs: ${missing.join(', ')}.`);
  return renderPrompt(prompt.parts, values, (name) => (missing.includes(name) ? `{{${name}}}` : ''));
}

const offered = (role: Role) => [...role.prompts.values()].filter(({ asTool }) => asTool);

function describe({ name, description, arguments: all }: Prompt): string {
  const takes = all.map((each) => each.name + (each.required ? '' : '?')).join(', ');
  return `\n- ${name}${takes && ` (${takes})`}${description ? `: ${description.trim()}` : ''}`;
}

/**
 * The `get_prompt` tool, for clients that do not support MCP prompts and for models that fetch a prompt on their own.
 * Its description lists the prompts of the caller's role.
 */
export const getPrompt: BuiltIn = (toolName) => {
  const tool = builtIn({
    description: 'Get a prompt: instructions that were written for this project. The prompts are:',
    input: { prompt_name: z.string(), arguments: z.record(z.string(), z.string()).default({}) },
    output: { content: 'string' },
    annotations: READS,
    lane: 'control',
    run({ prompt_name: wanted, arguments: values }, { caller: { role }, redactor }) {
      const prompt = offered(role).find(({ name }) => name === wanted);
      const mend = didYouMean(
        wanted,
        offered(role).map(({ name }) => name),
      );
      if (!prompt) throw new Refusal('not_found', `There is no prompt ${quoted(wanted)}.${mend}`);
      const content = redactor.text(promptText(prompt, values, false));
      return succeeded(content, { content });
    },
  })(toolName);
  const { listing } = tool;
  return {
    ...tool,
    listingFor: (role) => ({
      ...listing,
      description: listing.description + offered(role).map(describe).join(''),
    }),
  };
};
