import { z } from 'zod';
import { getErrorMessage } from '../errors.ts';
import { splitCommandLine } from '../policy/commands/split-command-line.ts';
import { decodeText } from '../policy/files/yaml-source.ts';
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

/** Returns the parameter whose `$NAME` starts at `index`. Any text may follow the name, and the longest name wins. */
function parameterAt(text: string, at: number, parameters: Parameter[]): Parameter | undefined {
  return text[at] === '$'
    ? parameters
        .filter(({ name }) => text.startsWith(name, at + 1))
        .sort((a, b) => b.name.length - a.name.length)[0]
    : undefined;
}

/** Splits `text` into literal strings and the parameters that it refers to, in order. */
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
function bodyOf(name: string, words: string[], parameters: Parameter[], draft: Draft): Fields | undefined {
  const pieces = words.map((text, at) => {
    const shellIndex = findShellIndex(words, at);
    if (shellIndex === undefined) return piecesOf(text, parameters);
    if (shellIndex > 0 && piecesOf(text, parameters).some((piece) => typeof piece !== 'string'))
      draft.note(
        name,
        `Its script reads its values from environment variables, which ${words[0]} must pass on.`,
      );
    const converted = withVariables(text, (index) => {
      const found = parameterAt(text, index, parameters);
      return found && { length: found.name.length + 1, variable: found.name };
    });
    for (const note of converted?.notes ?? []) draft.note(name, note);
    return converted && [converted.script];
  });
  if (!pieces.every((each) => each !== undefined)) {
    draft.note(
      name,
      'Not imported: it inserts a value into a quoted here-document, where variables are not expanded.',
    );
    return undefined;
  }

  // `run` cannot use the gateway's environment variables or let the caller choose the program, so both need a script.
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
    // An optional environment variable that is not set stays in the command as the text `$NAME`.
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
    body = bodyOf(name, splitCommandLine(action.command, { shellSyntax: 'text' }), parameters, draft);
  } catch (error) {
    draft.note(name, `Not imported: ${getErrorMessage(error)}`);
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
      `Its path arguments are passed unchanged, and must now exist relative to ${cwd}, where the command reads them.`,
    );
  if (parameters.some(({ type, default: fallback }) => type === 'optional_env_var' && fallback === undefined))
    draft.note(name, 'An optional environment variable that is not set is now passed as an empty string.');
  if (parameters.some(isVariable))
    draft.note(
      undefined,
      'Environment variables come from Warroom’s environment, or from a .env file next to the policy. Their values are redacted in output.',
    );
  draft.add('tools', name, { description, ...body, params, env, cwd, timeout: `${timeout}s` });
}

/** Converts a prompt. If `toolFilter` is set, only the prompts that it names are also offered through a tool. */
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
      `Its text is a copy of ${path}. To pick up later changes to that file, use "file" instead of "text".`,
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
        'The server is always named warroom, so server_name and server_description are ignored.',
      );
    for (const action of actions) convertAction(action, draft);
    for (const prompt of prompts) convertPrompt(prompt, offered, draft, file);
  },
};
