import { posix } from 'node:path';
import { Refusal } from '../../errors.ts';
import { isOutsideWorkspace, createOutsideWorkspaceRefusal } from '../workspace-paths.ts';
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import type { Parameter, Scalar, ArgumentValue } from '../policy.ts';
import { renderStringPart, type CallTimeValues } from '../references/reference-resolver.ts';
import { isPlaceholder, listPlaceholderNames, type Template } from './template.ts';

/** A path argument that roomd must check again inside the room, because only there can symlinks be resolved. */
export interface BoundPath {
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
export class TemplateExpander {
  /** The path arguments that have been expanded so far. */
  readonly paths: BoundPath[] = [];

  constructor(
    private readonly parameters: Map<string, Parameter>,
    private readonly values: Map<string, ArgumentValue>,
    private readonly cwd: string,
    /**
     * The names of the parameters that make up `cwd`. Their paths are relative to the workspace root, and are not
     * checked here because they are checked as part of `cwd`.
     */
    private readonly cwdParameters: string[] = [],
    private readonly callTimeValues?: CallTimeValues,
  ) {}

  /**
   * Expands a template into argv entries. Returns none if the template uses an absent parameter, one for each item if
   * it uses an array, and otherwise one. A parameter's flag adds its own entries. A `setting` (a directory, an output
   * path or an environment variable) is not part of argv, so it may start with "-".
   */
  expand(template: Template, target: 'word' | 'setting' = 'word'): string[] {
    const usedParameters = listPlaceholderNames(template).flatMap((name) => this.parameters.get(name) ?? []);
    if (
      usedParameters.some(
        (parameter) =>
          !this.values.has(parameter.name) ||
          (parameter.join !== undefined && [this.values.get(parameter.name)].flat().length === 0),
      )
    )
      return [];
    const [first] = usedParameters;
    if (first?.flag) return this.#expandWithFlag(first, first.flag);
    const arrayParameter = usedParameters.find((parameter) => parameter.isVariadic);
    const items = arrayParameter ? this.#getItems(arrayParameter) : [''];
    return items.map((item) => {
      const getValue = (parameter: Parameter) =>
        parameter === arrayParameter ? item : (this.#getItems(parameter)[0] ?? '');
      return this.#render(template, getValue, target === 'word' ? usedParameters : []);
    });
  }

  /** Returns a parameter's value as an environment variable for a script. An array has one item per line. */
  expandForScript(parameter: Parameter): string {
    const template = [{ parameter: parameter.name }];
    const lines = this.#getItems(parameter).map((item) =>
      this.#render(template, () => item, parameter.flag ? [] : [parameter]),
    );
    if (parameter.array && lines.some((line) => line.includes('\n'))) {
      throw new Refusal('invalid_arguments', `An item of "${parameter.name}" may not hold a line break.`);
    }
    return lines.join('\n');
  }

  #getItems(parameter: Parameter): Scalar[] {
    const { name, split, join } = parameter;
    const items = [this.values.get(name) ?? []].flat();
    if (split) return String(items[0] ?? '').match(/\S+/g) ?? [];
    if (join === undefined || items.length === 0) return items;
    // Render the items before joining them, so that each path is checked separately.
    return [items.map((item) => this.#render([{ parameter: name }], () => item, [], 'item')).join(join)];
  }

  #expandWithFlag(parameter: Parameter, flag: string | string[]): string[] {
    const isAttached = typeof flag === 'string' && flag.endsWith('=');
    return this.#getItems(parameter).flatMap((item) => {
      if (typeof item === 'boolean') return item ? (isAttached ? [`${flag}true`] : flag) : [];
      const value = this.#render([{ parameter: parameter.name }], () => item, []);
      return isAttached ? [flag + value] : [flag, value].flat();
    });
  }

  #getBaseDirectory({ name }: Parameter): string {
    return this.cwdParameters.includes(name) ? WORKSPACE_DIR : this.cwd;
  }

  /**
   * Renders a template as one string, and records the paths in it. Throws if one of `guardedParameters` makes the
   * string look like an option. The paths of a joined array are checked at the `item` level, and not again once joined.
   */
  #render(
    template: Template,
    getValue: (parameter: Parameter) => Scalar,
    guardedParameters: Parameter[],
    level = 'word',
  ): string {
    const isPath = (parameter?: Parameter) =>
      parameter?.rules.type === 'path' && (parameter.join === undefined || level === 'item');
    const parts = template.map((part) => {
      const parameter = isPlaceholder(part) ? this.parameters.get(part.parameter) : undefined;
      const text = parameter
        ? String(getValue(parameter))
        : isPlaceholder(part)
          ? ''
          : renderStringPart(part, this.callTimeValues);
      if (!isPath(parameter)) return { parameter, text };
      if (parameter?.rules.absolute)
        return { parameter, text: posix.resolve(this.#getBaseDirectory(parameter), text) };
      return { parameter, text: text.startsWith('-') ? `./${text}` : text };
    });
    const joinText = (someParts: typeof parts) => someParts.map(({ text }) => text).join('');
    const rendered = joinText(parts);

    // Find the parameter that determines how the string starts. An empty value counts too, because it moves the text
    // after it to the start.
    const leadingParameter = parts
      .slice(0, parts.findIndex(({ text }) => text !== '') + 1)
      .findLast((part) => part.parameter)?.parameter;
    if (
      leadingParameter &&
      guardedParameters.includes(leadingParameter) &&
      rendered.startsWith('-') &&
      !canStartWithDash(leadingParameter, getValue(leadingParameter))
    ) {
      throw new Refusal(
        'invalid_arguments',
        `"${leadingParameter.name}" may not start with "-": it would be read as an option.`,
      );
    }

    parts.forEach(({ parameter, text }, index) => {
      if (!parameter || !isPath(parameter) || this.cwdParameters.includes(parameter.name)) return;
      // The path that the program opens may include text around the value, as in `src/{{name}}.py`.
      const path =
        joinText(parts.slice(0, index)).replace(BEFORE_PATH, '') +
        text +
        joinText(parts.slice(index + 1)).replace(AFTER_PATH, '');
      const escapingPath = [text, path].find((candidate) => isOutsideWorkspace(candidate, this.cwd));
      if (escapingPath !== undefined) throw createOutsideWorkspaceRefusal(escapingPath, parameter.name);
      this.paths.push({ parameter: parameter.name, path, mustExist: parameter.rules.mustExist });
    });
    return rendered;
  }
}

/** Enum values and defaults may start with "-" because they come from the policy's author and not from the caller. */
function canStartWithDash({ rules, default: defaultValue }: Parameter, value: Scalar): boolean {
  return rules.allowDash || rules.enum !== undefined || [defaultValue].flat().includes(value);
}
