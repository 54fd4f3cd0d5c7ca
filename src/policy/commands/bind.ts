/** Turns a command and a caller's arguments into what will run. No I/O. */
import { posix } from 'node:path';
import { Refusal } from '../errors.ts';
import { checkArguments } from './arguments.ts';
import { variableOf } from './parameter.ts';
import { leavesWorkspace, outsideWorkspace, WORKSPACE_ROOT } from './paths.ts';
import type { Command, Parameter, Scalar, Value } from './policy.ts';
import { parametersOf, type Template } from './template.ts';

export interface Invocation {
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  stdin: string | undefined;
  /** Paths that must still be checked in the room, where symlinks can be followed. */
  paths: { parameter: string; path: string; mustExist: boolean }[];
}

/** What parts a path from the rest of its word, as in `--out=PATH`, `PATH:ro` and `-IPATH`. */
const BEFORE_PATH = /^(.*[=:@,]|-[A-Za-z])/s;
const AFTER_PATH = /[=:@,].*$/s;

export function bind(command: Command, args: Record<string, unknown>): Invocation {
  const { body, parameters } = command;
  const values = checkArguments(parameters, args);

  const folder = new Binder(parameters, values, WORKSPACE_ROOT);
  const cwd = posix.resolve(WORKSPACE_ROOT, folder.words(command.cwd, 'setting')[0] ?? '.');
  if (leavesWorkspace(cwd)) throw outsideWorkspace(cwd, 'the tool’s folder');

  const binder = new Binder(parameters, values, cwd, parametersOf(command.cwd));
  const env: Record<string, string> = {};
  for (const [name, template] of command.env) {
    const [value] = binder.words(template, 'setting');
    if (value !== undefined) env[name] = value;
  }

  let stdin: string | undefined;
  for (const parameter of parameters.values()) {
    const value = values.get(parameter.name);
    if (value === undefined) continue;
    if (parameter.stdin) stdin = String(value);
    else if (body.kind === 'script') env[variableOf(parameter.name)] = binder.variable(parameter);
  }
  const argv =
    body.kind === 'run' ? body.words.flatMap((word) => binder.words(word)) : ['/bin/sh', '-c', body.script];
  return { argv, cwd, env, stdin, paths: binder.paths };
}

class Binder {
  readonly paths: Invocation['paths'] = [];

  constructor(
    private readonly parameters: Map<string, Parameter>,
    private readonly values: Map<string, Value>,
    private readonly cwd: string,
    /** Paths that chose the folder. They start at the workspace's root, and are checked as that folder. */
    private readonly settled: string[] = [],
  ) {}

  /** None where a parameter is absent, one for each item of an array, and otherwise one. */
  words(template: Template, use: 'word' | 'setting' = 'word'): string[] {
    const used = parametersOf(template).flatMap((name) => this.parameters.get(name) ?? []);
    if (used.some(({ name }) => !this.values.has(name))) return [];
    const [first] = used;
    if (first?.flag) return this.#flagged(first, first.flag);
    const array = used.find((each) => each.array);
    const items = array ? this.#items(array) : [''];
    return items.map((item) => {
      // The first case of a parameter that is no array is its only one.
      const valueOf = (parameter: Parameter) =>
        parameter === array ? item : (this.#items(parameter)[0] ?? '');
      return this.#word(template, valueOf, use === 'word' ? used : []);
    });
  }

  /** For a script. An array arrives with an item on each line. */
  variable(parameter: Parameter): string {
    const lines = this.words([{ parameter: parameter.name }]);
    if (parameter.array && lines.some((line) => line.includes('\n'))) {
      throw new Refusal('invalid_arguments', `An item of "${parameter.name}" may not hold a line break.`);
    }
    return lines.join('\n');
  }

  #items({ name }: Parameter): Scalar[] {
    return [this.values.get(name) ?? []].flat();
  }

  #flagged(parameter: Parameter, flag: string): string[] {
    return this.#items(parameter).flatMap((item) => {
      if (typeof item === 'boolean') return item ? [flag.endsWith('=') ? `${flag}true` : flag] : [];
      const value = this.#word([{ parameter: parameter.name }], () => item, []);
      return flag.endsWith('=') ? [flag + value] : [flag, value];
    });
  }

  /** `guarded` are the parameters that may not make the word look like an option. */
  #word(template: Template, valueOf: (parameter: Parameter) => Scalar, guarded: Parameter[]): string {
    const parts = template.map((part) => {
      const parameter = typeof part === 'string' ? undefined : this.parameters.get(part.parameter);
      const text = parameter ? String(valueOf(parameter)) : typeof part === 'string' ? part : '';
      return {
        parameter,
        text: parameter?.rules.type === 'path' && text.startsWith('-') ? `./${text}` : text,
      };
    });
    const textOf = (some: typeof parts) => some.map(({ text }) => text).join('');
    const word = textOf(parts);

    // An empty value counts too: it lets the text after it start the word.
    const starter = parts
      .slice(0, parts.findIndex(({ text }) => text !== '') + 1)
      .findLast((part) => part.parameter)?.parameter;
    if (
      starter &&
      guarded.includes(starter) &&
      word.startsWith('-') &&
      !mayLookLikeOption(starter, valueOf(starter))
    ) {
      throw new Refusal(
        'invalid_arguments',
        `"${starter.name}" may not start with "-": it would be read as an option.`,
      );
    }

    parts.forEach(({ parameter, text }, index) => {
      if (parameter?.rules.type !== 'path' || this.settled.includes(parameter.name)) return;
      // What the program opens may be more than the value, as in `src/{{name}}.py`.
      const path =
        textOf(parts.slice(0, index)).replace(BEFORE_PATH, '') +
        text +
        textOf(parts.slice(index + 1)).replace(AFTER_PATH, '');
      const leaving = [text, path].find((each) => leavesWorkspace(each, this.cwd));
      if (leaving !== undefined) throw outsideWorkspace(leaving, parameter.name);
      this.paths.push({ parameter: parameter.name, path, mustExist: parameter.rules.mustExist });
    });
    return word;
  }
}

/** The choices and the default are the operator's own words. */
function mayLookLikeOption({ rules, default: fallback }: Parameter, value: Scalar): boolean {
  return rules.allowDash || rules.enum !== undefined || [fallback].flat().includes(value);
}
