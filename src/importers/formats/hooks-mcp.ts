import { z } from 'zod';
import { getErrorMessage } from '../../errors.ts';
import { splitCommandLine } from '../../policy/commands/split-command-line.ts';
import { decodeText } from '../../policy/files/yaml-source.ts';
import {
  type PolicyDraft,
  type ConfigMapping,
  listChildMappings,
  type ImportFormat,
  escapePlaceholders,
  getEntryName,
  lenientBoolean,
  lenientString,
} from '../policy-draft.ts';
import { quoteShellWord, replacePlaceholdersWithVariables } from '../shell-script.ts';

const optionalList = z.array(z.unknown()).default([]);
const FILE_SHAPE = {
  actions: optionalList,
  prompts: optionalList,
  get_prompt_tool_filter: z.array(lenientString).optional(),
  server_name: lenientString.optional(),
  server_description: lenientString.optional(),
};
const ACTION_SHAPE = {
  name: lenientString,
  description: lenientString.optional(),
  command: lenientString,
  parameters: optionalList,
  run_path: lenientString.optional(),
  timeout: z.coerce.number().default(60),
};
const PARAMETER_SHAPE = {
  name: lenientString,
  type: z.enum(['project_file_path', 'insecure_string', 'required_env_var', 'optional_env_var']),
  description: lenientString.optional(),
  default: lenientString.optional(),
};
const PROMPT_SHAPE = {
  name: lenientString,
  description: lenientString.optional(),
  prompt: lenientString.optional(),
  'prompt-file': lenientString.optional(),
  arguments: optionalList,
};
const ARGUMENT_SHAPE = {
  name: lenientString,
  description: lenientString.optional(),
  required: lenientBoolean.optional(),
};

type Parameter = z.output<z.ZodObject<typeof PARAMETER_SHAPE>>;

const isEnvironmentVariable = ({ type }: Parameter) => type.endsWith('_env_var');

/** Returns the parameter whose `$NAME` starts at `index`. Any text may follow the name, and the longest name wins. */
function matchParameter(text: string, index: number, parameters: Parameter[]): Parameter | undefined {
  return text[index] === '$'
    ? parameters
        .filter(({ name }) => text.startsWith(name, index + 1))
        .sort((a, b) => b.name.length - a.name.length)[0]
    : undefined;
}

/** Splits `text` into literal strings and the parameters that it refers to, in order. */
function splitIntoSegments(text: string, parameters: Parameter[]): (string | Parameter)[] {
  for (let index = text.indexOf('$'); index >= 0; index = text.indexOf('$', index + 1)) {
    const parameter = matchParameter(text, index, parameters);
    if (parameter)
      return [
        text.slice(0, index),
        parameter,
        ...splitIntoSegments(text.slice(index + parameter.name.length + 1), parameters),
      ].filter(Boolean);
  }
  return [text];
}

/** If `argv[scriptIndex]` is the script of a shell's `-c`, returns the index of that shell. */
function findShellIndex(argv: string[], scriptIndex: number): number | undefined {
  const shellIndex = argv.slice(0, scriptIndex).findLastIndex((arg) => /(^|\/)(ba|da|z|k)?sh$/.test(arg));
  const options = argv.slice(shellIndex + 1, scriptIndex);
  const isOption = (arg: string, index: number) =>
    /^[-+]/.test(arg) || /^[-+]\w*o$/.test(options[index - 1] ?? '');
  const isScript =
    shellIndex >= 0 && options.every(isOption) && /^-[a-z]*c[a-z]*$/.test(options.at(-1) ?? '');
  return isScript ? shellIndex : undefined;
}

/** Converts an action's argv to `run` or `script`. Returns `undefined`, with a note, if it cannot be converted. */
function convertArgv(
  name: string,
  argv: string[],
  parameters: Parameter[],
  draft: PolicyDraft,
): ConfigMapping | undefined {
  const segmentedArgv = argv.map((text, argIndex) => {
    const shellIndex = findShellIndex(argv, argIndex);
    if (shellIndex === undefined) return splitIntoSegments(text, parameters);
    if (shellIndex > 0 && splitIntoSegments(text, parameters).some((segment) => typeof segment !== 'string'))
      draft.addNote(
        name,
        `Its script reads its values from environment variables, which ${argv[0]} must pass on.`,
      );
    const converted = replacePlaceholdersWithVariables(text, (index) => {
      const parameter = matchParameter(text, index, parameters);
      return parameter && { length: parameter.name.length + 1, variable: parameter.name };
    });
    for (const note of converted?.notes ?? []) draft.addNote(name, note);
    return converted && [converted.script];
  });
  if (!segmentedArgv.every((segments) => segments !== undefined)) {
    draft.addNote(
      name,
      'Not imported: it inserts a value into a quoted here-document, where variables are not expanded.',
    );
    return undefined;
  }

  // `run` cannot use the gateway's environment variables or let the caller choose the program, so both need a script.
  const needsShell = segmentedArgv.some((segments, argIndex) =>
    segments.some(
      (segment) => typeof segment !== 'string' && (isEnvironmentVariable(segment) || argIndex === 0),
    ),
  );
  if (!needsShell)
    return {
      run: segmentedArgv.map((segments) =>
        segments
          .map((segment) =>
            typeof segment === 'string' ? escapePlaceholders(segment) : `{{${segment.name}}}`,
          )
          .join(''),
      ),
    };
  const toShellText = (segment: string | Parameter) => {
    if (typeof segment === 'string') return quoteShellWord(segment);
    // An optional environment variable that is not set stays in the command as the text `$NAME`.
    return segment.type === 'optional_env_var'
      ? `"\${${segment.name}:-\\$${segment.name}}"`
      : `"\${${segment.name}}"`;
  };
  return { script: `exec ${segmentedArgv.map((segments) => segments.map(toShellText).join('')).join(' ')}` };
}

function convertAction(value: unknown, draft: PolicyDraft): void {
  const action = draft.validate(ACTION_SHAPE, value, getEntryName(value));
  const parameters = action && draft.validateAll(PARAMETER_SHAPE, action.parameters, action.name);
  if (!action || !parameters) return;
  const { name, description, timeout } = action;
  let body: ConfigMapping | undefined;
  try {
    body = convertArgv(name, splitCommandLine(action.command, { shellSyntax: 'text' }), parameters, draft);
  } catch (error) {
    draft.addNote(name, `Not imported: ${getErrorMessage(error)}`);
  }
  if (!body) return;

  const [params, env]: [ConfigMapping, ConfigMapping] = [{}, {}];
  for (const parameter of parameters) {
    const defaultValue = parameter.default ?? (parameter.type === 'optional_env_var' ? '' : undefined);
    env[parameter.name] = isEnvironmentVariable(parameter)
      ? `{env:${parameter.name}${defaultValue === undefined ? '' : `:-${defaultValue}`}}`
      : `{{${parameter.name}}}`;
    if (isEnvironmentVariable(parameter)) continue;
    const typeRules =
      parameter.type === 'project_file_path' ? { type: 'path', mustExist: true } : { allowDash: true };
    params[parameter.name] = {
      ...typeRules,
      description: parameter.description,
      required: defaultValue === undefined || undefined,
      default: defaultValue === '' && 'mustExist' in typeRules ? undefined : defaultValue,
    };
  }
  const cwd = draft.convertCwd(name, action.run_path);
  if (cwd && parameters.some(({ type }) => type === 'project_file_path'))
    draft.addNote(
      name,
      `Its path arguments are passed unchanged, and must now exist relative to ${cwd}, where the command reads them.`,
    );
  if (
    parameters.some(
      ({ type, default: defaultValue }) => type === 'optional_env_var' && defaultValue === undefined,
    )
  )
    draft.addNote(name, 'An optional environment variable that is not set is now passed as an empty string.');
  if (parameters.some(isEnvironmentVariable))
    draft.addNote(
      undefined,
      'Environment variables come from Warroom’s environment, or from a .env file next to the policy. Their values are redacted in output.',
    );
  draft.addEntry('tools', name, { description, ...body, params, env, cwd, timeout: `${timeout}s` });
}

/** Converts a prompt. If `toolFilter` is set, only the prompts that it names are also offered through a tool. */
function convertPrompt(
  value: unknown,
  toolFilter: string[] | undefined,
  draft: PolicyDraft,
  file: string,
): void {
  const prompt = draft.validate(PROMPT_SHAPE, value, getEntryName(value));
  const promptArguments = prompt && draft.validateAll(ARGUMENT_SHAPE, prompt.arguments, prompt.name);
  if (!prompt || !promptArguments) return;
  const { name, description, 'prompt-file': path } = prompt;
  const bytes = path === undefined ? undefined : draft.readFile(name, file, path);
  if (path !== undefined && !bytes) return;
  if (bytes)
    draft.addNote(
      name,
      `Its text is a copy of ${path}. To pick up later changes to that file, use "file" instead of "text".`,
    );
  draft.addEntry('prompts', name, {
    description,
    text: bytes ? decodeText(path ?? '', bytes) : prompt.prompt,
    arguments: Object.fromEntries(promptArguments.map(({ name: key, ...rest }) => [key, rest])),
    tool: toolFilter && !toolFilter.includes(name) ? false : undefined,
  });
}

export const hooksMcpFormat: ImportFormat = {
  name: 'hooks-mcp',
  recognises: (config) =>
    Array.isArray(config.actions) ||
    (!config.tools &&
      listChildMappings(config.prompts).some(
        (segments) => 'prompt' in segments || 'prompt-file' in segments,
      )),
  convert(config, draft, file) {
    const { actions = [], prompts = [], ...rest } = draft.validate(FILE_SHAPE, config) ?? {};
    const { get_prompt_tool_filter: toolFilter, ...server } = { get_prompt_tool_filter: undefined, ...rest };
    if (Object.values(server).some(Boolean))
      draft.addNote(
        undefined,
        'The server is always named warroom, so server_name and server_description are ignored.',
      );
    for (const action of actions) convertAction(action, draft);
    for (const prompt of prompts) convertPrompt(prompt, toolFilter, draft, file);
  },
};
