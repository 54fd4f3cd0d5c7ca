import { leavesWorkspace } from '../paths.ts';
import type { Parameter, Step } from '../policy.ts';
import type { Report } from '../problems.ts';
import type { Text } from '../references.ts';
import type { BodyEntry, ProgramEntry, ToolEntry } from '../schema/tool.ts';
import { variableOf } from './parameter.ts';
import { appendTheRest, compileWords, mentioned } from './run.ts';
import { warnOfShellHabits, warnOfShellVariable } from './shell-habits.ts';
import { literalOf, parametersOf, parseTemplate, type Template } from './template.ts';

/** Splits an environment variable's value into runs of plain text, each with the reference that follows it. */
export type Split = (text: string, report: Report) => { plain: string; then: Text }[];

type Setting = Pick<Step, 'cwd' | 'env'>;

/** Compiles the body (`run`, `script` or `steps`) of one tool, and of each of its variants, into steps. */
export class StepCompiler {
  readonly cwd: Template;
  readonly outputPath: Template | undefined;
  readonly #env: Step['env'];
  /** The parameters that no body compiled so far uses. It is `undefined` before the first body. */
  #unused: Parameter[] | undefined;

  constructor(
    private readonly tool: ToolEntry,
    private readonly parameters: Map<string, Parameter>,
    private readonly split: Split,
    private readonly report: Report,
  ) {
    this.cwd = this.#folder(tool.cwd, report.at('cwd'));
    this.outputPath =
      tool.output?.path === undefined
        ? undefined
        : this.#single(parseTemplate(tool.output.path, parameters), report.at('output', 'path'));
    this.#env = this.#variables(tool.env, report);
  }

  /** Compiles the body of the tool or of one variant. Problems are added to `report` and not thrown. */
  body({ steps, ...program }: BodyEntry, report: Report): Step[] {
    const { parameters } = this;
    if ([program.run, program.script, steps].filter((value) => value !== undefined).length !== 1)
      report.error('A tool needs either "run" or "script" or "steps", and only one of them.');
    const compiled = steps?.map((step, index) => {
      const at = report.at('steps', index);
      if ((step.run === undefined) === (step.script === undefined))
        at.error('A step needs either "run" or "script", and not both.');
      const cwd = step.cwd === undefined ? this.cwd : this.#folder(step.cwd, at.at('cwd'));
      return this.#step(step, { cwd, env: new Map([...this.#env, ...this.#variables(step.env, at)]) }, at);
    }) ?? [this.#step(program, { cwd: this.cwd, env: this.#env }, report)];

    const templates = compiled.flatMap(({ cwd, env, program: each }) => [
      cwd,
      ...env.values(),
      ...(each.kind === 'run' ? each.words : []),
    ]);
    const placed = new Set([...templates, this.cwd, (steps && this.outputPath) ?? []].flatMap(parametersOf));
    const rest = [...parameters.values()].filter(({ name, stdin }) => !stdin && !placed.has(name));
    const [only] = compiled;
    // Parameters without a placeholder are appended to a single `run`, and reach a script as environment variables.
    // A list of steps that has no script does not receive them.
    let dropped: Parameter[] = [];
    if (!steps && only?.program.kind === 'run') appendTheRest(only.program.words, rest, this.report);
    else if (compiled.every((step) => step.program.kind === 'run')) dropped = rest;
    else this.#checkVariables(rest);
    this.#unused = (this.#unused ?? dropped).filter((parameter) => dropped.includes(parameter));
    return compiled;
  }

  /** Reports parameters that no body uses. Call it last, because one variant may omit a parameter that another uses. */
  reportUnused(): void {
    for (const { name } of this.#unused ?? [])
      this.report.at('steps').error(`No step uses "${name}". Write {{${name}}} where it belongs.`);
  }

  #step({ run, script }: ProgramEntry, setting: Setting, report: Report): Step {
    warnOfShellHabits({ run, script }, [...this.parameters.keys()], [...setting.env.keys()], report);
    const program: Step['program'] =
      run === undefined
        ? { kind: 'script', script: script ?? '' }
        : { kind: 'run', words: compileWords(run, this.parameters, report) };
    return { program, ...setting };
  }

  #checkVariables(onlyForScripts: Parameter[]): void {
    const variables = new Set<string>();
    for (const parameter of this.parameters.values()) {
      const variable = variableOf(parameter.name);
      const at = this.report.at('params', parameter.name);
      if (parameter.flag && onlyForScripts.includes(parameter) && this.tool.variants.length === 0)
        at.at('flag').error(`A script gets this as $${variable}, and no flag. Remove "flag".`);
      if (variables.has(variable)) at.error(`Another parameter is also passed as $${variable}. Rename one.`);
      variables.add(variable);
    }
  }

  #single(template: Template, report: Report): Template {
    if (mentioned(template, this.parameters, report).some(({ many, flag }) => many || flag))
      report.error('This takes one value, so it cannot use an array or a parameter with a flag.');
    return template;
  }

  #folder(text: string, report: Report): Template {
    const template = this.#single(parseTemplate(text, this.parameters), report);
    if (leavesWorkspace(literalOf(template) ?? '.')) report.error('Name a directory inside /workspace.');
    return template;
  }

  #variables(env: Record<string, string>, report: Report): Step['env'] {
    return new Map(
      Object.entries(env).map(([key, text]) => {
        const at = report.at('env', key);
        warnOfShellVariable(text, at);
        return [
          key,
          this.#single(
            this.split(text, at).flatMap(({ plain, then }) => [
              ...parseTemplate(plain, this.parameters),
              ...then,
            ]),
            at,
          ),
        ];
      }),
    );
  }
}
