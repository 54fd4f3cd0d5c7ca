import { z } from 'zod';
import { toScriptVariableName } from '../../policy/commands/compile-parameter.ts';
import {
  type PolicyDraft,
  listChildMappings,
  type ImportFormat,
  NO_TIMEOUT_NOTE,
  lenientBoolean,
  lenientString,
} from '../policy-draft.ts';
import { replacePlaceholdersWithVariables } from '../shell-script.ts';

const optionalMapping = z.record(z.string(), z.unknown()).default({});
const TOOL_SHAPE = {
  description: lenientString.optional(),
  execution: z.unknown(),
  parameters: optionalMapping,
};
const PARAMETER_SHAPE = { description: lenientString.optional(), required: lenientBoolean.optional() };
const PROMPT_SHAPE = {
  description: lenientString.optional(),
  template: lenientString,
  arguments: optionalMapping,
};

/** Converts a tool's parameters or a prompt's arguments to entries. Returns `undefined` if any of them is invalid. */
function convertParameters(definitions: Record<string, unknown>, about: string, draft: PolicyDraft) {
  const validated = draft.validateAll(PARAMETER_SHAPE, Object.values(definitions), about);
  return validated?.map(
    ({ description, required }, index) =>
      [Object.keys(definitions)[index] ?? '', { description, required: required || undefined }] as const,
  );
}

function convertTool(name: string, value: unknown, draft: PolicyDraft): void {
  const tool = draft.validate(TOOL_SHAPE, value, name);
  const execution = tool && draft.validate({ command: lenientString }, tool.execution, name);
  const parameters = tool && convertParameters(tool.parameters, name, draft);
  if (!tool || !execution || !parameters) return;
  const keys = parameters.map(([key]) => key);
  // A placeholder that is not a declared parameter never has a value, so it is removed.
  const template = execution.command
    .replace(/<<([\w-]+)>>/g, (match, key: string) => (keys.includes(key) ? match : ''))
    .replace(/\s+/g, ' ')
    .trim();
  const converted = replacePlaceholdersWithVariables(template, (index) => {
    const key =
      template[index] === '<' ? keys.find((each) => template.startsWith(`<<${each}>>`, index)) : undefined;
    return key === undefined ? undefined : { length: key.length + 4, variable: toScriptVariableName(key) };
  });
  for (const note of converted?.notes ?? []) draft.addNote(name, note);
  for (const key of keys.filter((each) => !template.includes(`<<${each}>>`)))
    draft.addNote(name, `The command does not use ${key}.`);
  const params = Object.fromEntries(parameters.map(([key, each]) => [key, { ...each, allowDash: true }]));
  draft.addEntry('tools', name, { description: tool.description, script: converted?.script, params });
}

export const mcpThisFormat: ImportFormat = {
  name: 'mcp-this',
  recognises: ({ tools, toolsets, prompts }) =>
    toolsets !== undefined ||
    listChildMappings(tools).some((each) => 'execution' in each) ||
    listChildMappings(prompts).some((each) => 'template' in each),
  convert(config, draft) {
    const {
      tools = {},
      toolsets = {},
      prompts = {},
    } = draft.validate(
      { tools: optionalMapping, toolsets: optionalMapping, prompts: optionalMapping },
      config,
    ) ?? {};
    draft.addNote(undefined, NO_TIMEOUT_NOTE);
    for (const [name, tool] of Object.entries(tools)) convertTool(name, tool, draft);
    for (const [toolsetName, value] of Object.entries(toolsets)) {
      const members = draft.validate({ tools: optionalMapping }, value, toolsetName)?.tools ?? {};
      for (const [name, tool] of Object.entries(members))
        convertTool(name === toolsetName ? name : `${toolsetName}-${name}`, tool, draft);
    }
    for (const [name, value] of Object.entries(prompts)) {
      const prompt = draft.validate(PROMPT_SHAPE, value, name);
      const promptArguments = prompt && convertParameters(prompt.arguments, name, draft);
      if (promptArguments)
        draft.addEntry('prompts', name, {
          description: prompt.description,
          text: prompt.template,
          arguments: Object.fromEntries(promptArguments),
        });
    }
  },
};
