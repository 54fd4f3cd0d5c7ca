import { z } from 'zod';
import { messageOf } from '../errors.ts';
import { splitWords } from '../policy/commands/words.ts';
import { decodeText } from '../policy/files/source.ts';
import { type Draft, type Fields, fieldsIn, type Format, literal, nameIn, toggle, word } from './draft.ts';
import { shellQuoted, withVariables } from './shell-text.ts';

const list = z.array(z.unknown()).default([]);
const FILE = {
  actions: list,
  prompts: list,
  get_prompt_tool_filter: z.array(word).optional(),
  server_name: word.optional(),
  server_description: word.optional(),
};
const ACTION = {
  name: word,
  description: word.optional(),
  command: word,
  parameters: list,
  run_path: word.optional(),
  timeout: z.coerce.number().default(60),
};
const PARAMETER = {
  name: word,
  type: z.enum(['project_file_path', 'insecure_string', 'required_env_var', 'optional_env_var']),
  description: word.optional(),
  default: word.optional(),
};
const PROMPT = {
  name: word,
  description: word.optional(),
  prompt: word.optional(),
  'prompt-file': word.optional(),
  arguments: list,
};
const ARGUMENT = { name: word, description: word.optional(), required: toggle.optional() };

type Parameter = z.output<z.ZodObject<typeof PARAMETER>>;

const isVariable = ({ type }: Parameter) => type.endsWith('_env_var');

/** `$NAME` is found without regard to what follows it, longest name first. */
function parameterAt(text: string, at: number, parameters: Parameter[]): Parameter | undefined {
  return text[at] === '$'
    ? parameters
        .filter(({ name }) => text.startsWith(name, at + 1))
        .sort((a, b) => b.name.length - a.name.length)[0]
    : undefined;
}

function piecesOf(text: string, parameters: Parameter[]): (string | Parameter)[] {
  for (let at = text.indexOf('$'); at >= 0; at = text.indexOf('$', at + 1)) {
    const found = parameterAt(text, at, parameters);
    if (found)
      return [
        text.slice(0, at),
        found,
        ...piecesOf(text.slice(at + found.name.length + 1), parameters),
      ].filter(Boolean);
  }
  return [text];
}

function bodyOf(name: string, words: string[], parameters: Parameter[], draft: Draft): Fields | undefined {
  const isScript = (at: number) => {
    const shell = words.slice(0, at).findLastIndex((each) => /(^|\/)(ba|da|z|k)?sh$/.test(each));
    const options = words.slice(shell + 1, at);
    const isOption = (each: string, index: number) =>
      /^[-+]/.test(each) || /^[-+]\w*o$/.test(options[index - 1] ?? '');
    if (shell < 0 || !options.every(isOption) || !/^-[a-z]*c[a-z]*$/.test(options.at(-1) ?? '')) return false;
    if (shell > 0 && piecesOf(words[at] ?? '', parameters).some((piece) => typeof piece !== 'string'))
      draft.note(name, `Its script reads its values from variables, which ${words[0]} must pass on.`);
    return true;
  };
  const pieces = words.map((text, at) => {
    if (!isScript(at)) return piecesOf(text, parameters);
    const converted = withVariables(text, (index) => {
      const found = parameterAt(text, index, parameters);
      return found && { length: found.name.length + 1, variable: found.name };
    });
    for (const note of converted?.notes ?? []) draft.note(name, note);
    return converted && [converted.script];
  });
  if (!pieces.every((each) => each !== undefined))
    return void draft.note(
      name,
      'Not imported: it pastes a value into a quoted here-document, where no variable reaches.',
    );

  // `run` holds neither a variable of the gateway nor a program that the caller names.
  const needsShell = pieces.some((each, at) =>
    each.some((piece) => typeof piece !== 'string' && (isVariable(piece) || at === 0)),
  );
  if (!needsShell)
    return {
      run: pieces.map((each) =>
        each.map((piece) => (typeof piece === 'string' ? literal(piece) : `{{${piece.name}}}`)).join(''),
      ),
    };
  const inShell = (piece: string | Parameter) => {
    if (typeof piece === 'string') return shellQuoted(piece);
    // One that is unset stays as it was written.
    return piece.type === 'optional_env_var'
      ? `"\${${piece.name}:-\\$${piece.name}}"`
      : `"\${${piece.name}}"`;
  };
  return { script: `exec ${pieces.map((each) => each.map(inShell).join('')).join(' ')}` };
}

function convertAction(value: unknown, draft: Draft): void {
  const action = draft.read(ACTION, value, nameIn(value));
  const parameters = action && draft.readAll(PARAMETER, action.parameters, action.name);
  if (!action || !parameters) return;
  const { name, description, timeout } = action;
  let body: Fields | undefined;
  try {
    body = bodyOf(name, splitWords(action.command, { shellSigns: 'text' }), parameters, draft);
  } catch (error) {
    draft.note(name, `Not imported: ${messageOf(error)}`);
  }
  if (!body) return;

  const [params, env]: [Fields, Fields] = [{}, {}];
  for (const parameter of parameters) {
    const fallback = parameter.default ?? (parameter.type === 'optional_env_var' ? '' : undefined);
    env[parameter.name] = isVariable(parameter)
      ? `{env:${parameter.name}${fallback === undefined ? '' : `:-${fallback}`}}`
      : `{{${parameter.name}}}`;
    if (isVariable(parameter)) continue;
    const kind =
      parameter.type === 'project_file_path' ? { type: 'path', mustExist: true } : { allowDash: true };
    params[parameter.name] = {
      ...kind,
      description: parameter.description,
      required: fallback === undefined || undefined,
      default: fallback === '' && 'mustExist' in kind ? undefined : fallback,
    };
  }
  const cwd = draft.folder(name, action.run_path);
  if (cwd && parameters.some(({ type }) => type === 'project_file_path'))
    draft.note(
      name,
      `Its paths are passed as typed, and now must exist from ${cwd}, where the command reads them.`,
    );
  if (parameters.some(({ type, default: fallback }) => type === 'optional_env_var' && fallback === undefined))
    draft.note(name, 'An optional variable that is not set now arrives empty.');
  if (parameters.some(isVariable))
    draft.note(
      undefined,
      'Variables come from Warroom’s environment, or from a .env beside the policy. Their values are masked in output.',
    );
  draft.add('tools', name, { description, ...body, params, env, cwd, timeout: `${timeout}s` });
}

function convertPrompt(value: unknown, offered: string[] | undefined, draft: Draft, file: string): void {
  const prompt = draft.read(PROMPT, value, nameIn(value));
  const all = prompt && draft.readAll(ARGUMENT, prompt.arguments, prompt.name);
  if (!prompt || !all) return;
  const { name, description, 'prompt-file': path } = prompt;
  const bytes = path === undefined ? undefined : draft.file(name, file, path);
  if (path !== undefined && !bytes) return;
  if (bytes)
    draft.note(
      name,
      `Its text is a copy of ${path}. To follow that file, write "file" in the place of "text".`,
    );
  draft.add('prompts', name, {
    description,
    text: bytes ? decodeText(path ?? '', bytes) : prompt.prompt,
    arguments: Object.fromEntries(all.map(({ name: key, ...rest }) => [key, rest])),
    tool: offered && !offered.includes(name) ? false : undefined,
  });
}

export const hooksMcp: Format = {
  name: 'hooks-mcp',
  recognises: (config) =>
    Array.isArray(config.actions) ||
    (!config.tools && fieldsIn(config.prompts).some((each) => 'prompt' in each || 'prompt-file' in each)),
  convert(config, draft, file) {
    const { actions = [], prompts = [], ...rest } = draft.read(FILE, config) ?? {};
    const { get_prompt_tool_filter: offered, ...server } = { get_prompt_tool_filter: undefined, ...rest };
    if (Object.values(server).some(Boolean))
      draft.note(
        undefined,
        'The server is called warroom, whatever server_name and server_description said.',
      );
    for (const action of actions) convertAction(action, draft);
    for (const prompt of prompts) convertPrompt(prompt, offered, draft, file);
  },
};
