import { z } from 'zod';
import { toScriptVariableName } from '../policy/commands/compile-parameter.ts';
import { type Draft, fieldsIn, type Format, NO_TIMEOUT, toggle, word } from './draft.ts';
import { withVariables } from './shell-text.ts';

const named = z.record(z.string(), z.unknown()).default({});
const TOOL = { description: word.optional(), execution: z.unknown(), parameters: named };
const PARAMETER = { description: word.optional(), required: toggle.optional() };
const PROMPT = { description: word.optional(), template: word, arguments: named };

/** Converts a tool's parameters or a prompt's arguments to entries. Returns `undefined` if any of them is invalid. */
function parametersOf(written: Record<string, unknown>, about: string, draft: Draft) {
  const all = draft.readAll(PARAMETER, Object.values(written), about);
  return all?.map(
    ({ description, required }, at) =>
      [Object.keys(written)[at] ?? '', { description, required: required || undefined }] as const,
  );
}

function convertTool(name: string, value: unknown, draft: Draft): void {
  const tool = draft.read(TOOL, value, name);
  const execution = tool && draft.read({ command: word }, tool.execution, name);
  const parameters = tool && parametersOf(tool.parameters, name, draft);
  if (!tool || !execution || !parameters) return;
  const keys = parameters.map(([key]) => key);
  // A placeholder that is not a declared parameter never has a value, so it is removed.
  const template = execution.command
    .replace(/<<([\w-]+)>>/g, (whole, key: string) => (keys.includes(key) ? whole : ''))
    .replace(/\s+/g, ' ')
    .trim();
  const converted = withVariables(template, (at) => {
    const key =
      template[at] === '<' ? keys.find((each) => template.startsWith(`<<${each}>>`, at)) : undefined;
    return key === undefined ? undefined : { length: key.length + 4, variable: toScriptVariableName(key) };
  });
  for (const note of converted?.notes ?? []) draft.note(name, note);
  for (const key of keys.filter((each) => !template.includes(`<<${each}>>`)))
    draft.note(name, `The command does not use ${key}.`);
  const params = Object.fromEntries(parameters.map(([key, each]) => [key, { ...each, allowDash: true }]));
  draft.add('tools', name, { description: tool.description, script: converted?.script, params });
}

export const mcpThis: Format = {
  name: 'mcp-this',
  recognises: ({ tools, toolsets, prompts }) =>
    toolsets !== undefined ||
    fieldsIn(tools).some((each) => 'execution' in each) ||
    fieldsIn(prompts).some((each) => 'template' in each),
  convert(config, draft) {
    const {
      tools = {},
      toolsets = {},
      prompts = {},
    } = draft.read({ tools: named, toolsets: named, prompts: named }, config) ?? {};
    draft.note(undefined, NO_TIMEOUT);
    for (const [name, tool] of Object.entries(tools)) convertTool(name, tool, draft);
    for (const [set, value] of Object.entries(toolsets)) {
      const members = draft.read({ tools: named }, value, set)?.tools ?? {};
      for (const [name, tool] of Object.entries(members))
        convertTool(name === set ? name : `${set}-${name}`, tool, draft);
    }
    for (const [name, value] of Object.entries(prompts)) {
      const prompt = draft.read(PROMPT, value, name);
      const all = prompt && parametersOf(prompt.arguments, name, draft);
      if (all)
        draft.add('prompts', name, {
          description: prompt.description,
          text: prompt.template,
          arguments: Object.fromEntries(all),
        });
    }
  },
};
