import { posix } from 'node:path';
import { Refusal } from '../../errors.ts';
import { leavesWorkspace, outsideWorkspace, WORKSPACE_ROOT } from '../paths.ts';
import type { Parameter, Scalar, Value } from '../policy.ts';
import { fill, type LateValues } from '../references.ts';
import { isParameter, parametersOf, type Template } from './template.ts';

/** A path argument that roomd must check again inside the room, because only there can symlinks be resolved. */
export interface PathCheck {
  parameter: string;
  path: string;
  mustExist: boolean;
}

/** These match the text around a path within one argv entry, as in `--out=PATH`, `PATH:ro` and `-IPATH`. */
const BEFORE_PATH = /^(.*[=:@,]|-[A-Za-z])/s;
const AFTER_PATH = /[=:@,].*$/s;

/**
 * Fills a call's argument values into templates, for one working directory. Throws a `Refusal` if a value would be
 * read as an option, or if a path leaves the workspace.
 */
export class Binder {
  /** The path arguments that have been expanded so far. */
  readonly paths: PathCheck[] = [];

  constructor(
    private readonly parameters: Map<string, Parameter>,
    private readonly values: Map<string, Value>,
    private readonly cwd: string,
    /**
     * The names of the parameters that make up `cwd`. Their paths are relative to the workspace root, and are not
     * checked here because they are checked as part of `cwd`.
     */
    private readonly settled: string[] = [],
    private readonly late?: LateValues,
  ) {}

  /**
   * Expands a template into argv entries. Returns none if the template uses an absent parameter, one for each item if
   * it uses an array, and otherwise one. A parameter's flag adds its own entries. A `setting` (a directory, an output
   * path or an environment variable) is not part of argv, so it may start with "-".
   */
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

  /** Returns a parameter's value as an environment variable for a script. An array has one item per line. */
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
    // Render the items before joining them, so that each path is checked separately.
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

  /**
   * Renders a template as one string, and records the paths in it. Throws if one of `guardedParameters` makes the
   * string look like an option. The paths of a joined array are checked at the `item` level, and not again once joined.
   */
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

    // Find the parameter that determines how the string starts. An empty value counts too, because it moves the text
    // after it to the start.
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
      // The path that the program opens may include text around the value, as in `src/{{name}}.py`.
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

/** Enum values and defaults may start with "-" because they come from the policy's author and not from the caller. */
function mayLookLikeOption({ rules, default: fallback }: Parameter, value: Scalar): boolean {
  return rules.allowDash || rules.enum !== undefined || [fallback].flat().includes(value);
}
