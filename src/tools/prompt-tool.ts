import { z } from 'zod';
import { Refusal } from '../errors.ts';
import { didYouMean, quoteForMessage } from '../util/message-text.ts';
import type { Prompt, Role } from '../policy/policy.ts';
import { renderPrompt } from '../policy/content/prompt-template.ts';
import { type BuiltInToolFactory, defineBuiltInTool, READ_ONLY_HINTS, successResult } from './define-tool.ts';

/**
 * Fills in a prompt's arguments. Throws a `Refusal` for an unknown argument and, if `strict` is true, for a missing
 * required one. Otherwise a missing required argument stays as its placeholder, for the model to read.
 */
export function renderPromptWithArguments(
  prompt: Prompt,
  argumentValues: Record<string, string>,
  strict: boolean,
): string {
  const values = new Map(Object.entries(argumentValues));
  const declaredNames = prompt.arguments.map(({ name }) => name);
  const missingNames = prompt.arguments
    .filter(({ name, required }) => required && !values.has(name))
    .map(({ name }) => name);
  const unknownName = [...values.keys()].find((name) => !declaredNames.includes(name));
  if (unknownName !== undefined)
    throw new Refusal(
      'invalid_arguments',
      `The prompt has no argument ${quoteForMessage(unknownName)}.${didYouMean(unknownName, declaredNames)}`,
    );
  if (strict && missingNames.length > 0)
    throw new Refusal('invalid_arguments', `The prompt needs: ${missingNames.join(', ')}.`);
  return renderPrompt(prompt.parts, values, (name) => (missingNames.includes(name) ? `{{${name}}}` : ''));
}

const listToolPrompts = (role: Role) => [...role.prompts.values()].filter(({ asTool }) => asTool);

function describePrompt({ name, description, arguments: promptArguments }: Prompt): string {
  const argumentList = promptArguments.map((each) => each.name + (each.required ? '' : '?')).join(', ');
  return `\n- ${name}${argumentList && ` (${argumentList})`}${description ? `: ${description.trim()}` : ''}`;
}

/**
 * The `get_prompt` tool, for clients that do not support MCP prompts and for models that fetch a prompt on their own.
 * Its description lists the prompts of the caller's role.
 */
export const createGetPromptTool: BuiltInToolFactory = (toolName) => {
  const tool = defineBuiltInTool({
    description: 'Get a prompt: instructions that were written for this project. The prompts are:',
    input: { prompt_name: z.string(), arguments: z.record(z.string(), z.string()).default({}) },
    output: { content: 'string' },
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    run({ prompt_name: promptName, arguments: values }, { caller: { role }, redactor }) {
      const prompt = listToolPrompts(role).find(({ name }) => name === promptName);
      const suggestion = didYouMean(
        promptName,
        listToolPrompts(role).map(({ name }) => name),
      );
      if (!prompt)
        throw new Refusal('not_found', `There is no prompt ${quoteForMessage(promptName)}.${suggestion}`);
      const content = redactor.redactText(renderPromptWithArguments(prompt, values, false));
      return successResult(content, { content });
    },
  })(toolName);
  const { definition } = tool;
  return {
    ...tool,
    definitionForRole: (role) => ({
      ...definition,
      description: definition.description + listToolPrompts(role).map(describePrompt).join(''),
    }),
  };
};
