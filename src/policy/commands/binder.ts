import { posix } from 'node:path';
import { Refusal } from '../../errors.ts';
import { leavesWorkspace, outsideWorkspace, WORKSPACE_ROOT } from '../paths.ts';
import type { Parameter, Scalar, Value } from '../policy.ts';
import { fill, type LateValues } from '../references.ts';
import { isParameter, parametersOf, type Template } from './template.ts';

/** A path that must still be checked in the room, where symlinks can be followed. */
export interface PathCheck {
  parameter: string;
  path: string;
  mustExist: boolean;
}

/** What parts a path from the rest of its word, as in `--out=PATH`, `PATH:ro` and `-IPATH`. */
const BEFORE_PATH = /^(.*[=:@,]|-[A-Za-z])/s;
const AFTER_PATH = /[=:@,].*$/s;

/** Puts a call's values into templates, for one folder. */
export class Binder {
  readonly paths: PathCheck[] = [];

  constructor(
    private readonly parameters: Map<string, Parameter>,
    private readonly values: Map<string, Value>,
    private readonly cwd: string,
    /** Paths that chose the folder. They start at the workspace's root, and are checked as that folder. */
    private readonly settled: string[] = [],
    private readonly late?: LateValues,
  ) {}

  /** None where a parameter is absent, one for each item of an array, and otherwise one. */
  words(template: Template, use: 'word' | 'setting' = 'word'): string[] {
    const used = parametersOf(template).flatMap((name) => this.parameters.get(name) ?? []);
    if (
      used.some(
        (each) =>
          !this.values.has(each.name) ||
          (each.join !== undefined && [this.values.get(each.name)].flat().length === 0),
      )
    )
      return [];
    const [first] = used;
    if (first?.flag) return this.#flagged(first, first.flag);
    const array = used.find((each) => each.many);
    const items = array ? this.#items(array) : [''];
    return items.map((item) => {
      const valueOf = (parameter: Parameter) =>
        parameter === array ? item : (this.#items(parameter)[0] ?? '');
      return this.#word(template, valueOf, use === 'word' ? used : []);
    });
  }

  /** For a script. An array arrives with an item on each line. */
  variable(parameter: Parameter): string {
    const alone = [{ parameter: parameter.name }];
    const lines = this.#items(parameter).map((item) =>
      this.#word(alone, () => item, parameter.flag ? [] : [parameter]),
    );
    if (parameter.array && lines.some((line) => line.includes('\n'))) {
      throw new Refusal('invalid_arguments', `An item of "${parameter.name}" may not hold a line break.`);
    }
    return lines.join('\n');
  }

  #items(parameter: Parameter): Scalar[] {
    const { name, split, join } = parameter;
    const items = [this.values.get(name) ?? []].flat();
    if (split) return String(items[0] ?? '').match(/\S+/g) ?? [];
    if (join === undefined || items.length === 0) return items;
    // Each path is checked by itself.
    return [items.map((item) => this.#word([{ parameter: name }], () => item, [], 'item')).join(join)];
  }

  #flagged(parameter: Parameter, flag: string | string[]): string[] {
    const joins = typeof flag === 'string' && flag.endsWith('=');
    return this.#items(parameter).flatMap((item) => {
      if (typeof item === 'boolean') return item ? (joins ? [`${flag}true`] : flag) : [];
      const value = this.#word([{ parameter: parameter.name }], () => item, []);
      return joins ? [flag + value] : [flag, value].flat();
    });
  }

  #startOf({ name }: Parameter): string {
    return this.settled.includes(name) ? WORKSPACE_ROOT : this.cwd;
  }

  /** `guarded` are the parameters that may not make the word look like an option. */
  #word(
    template: Template,
    valueOf: (parameter: Parameter) => Scalar,
    guarded: Parameter[],
    level = 'word',
  ): string {
    const isPath = (parameter?: Parameter) =>
      parameter?.rules.type === 'path' && (parameter.join === undefined || level === 'item');
    const parts = template.map((part) => {
      const parameter = isParameter(part) ? this.parameters.get(part.parameter) : undefined;
      const text = parameter ? String(valueOf(parameter)) : isParameter(part) ? '' : fill(part, this.late);
      if (!isPath(parameter)) return { parameter, text };
      if (parameter?.rules.absolute)
        return { parameter, text: posix.resolve(this.#startOf(parameter), text) };
      return { parameter, text: text.startsWith('-') ? `./${text}` : text };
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
      if (!parameter || !isPath(parameter) || this.settled.includes(parameter.name)) return;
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
