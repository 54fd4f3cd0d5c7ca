import { isOutsideWorkspace } from '../workspace-paths.ts';
import type { Parameter, CommandStep } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import type { InterpolatedString } from '../references/reference-resolver.ts';
import type { BodyEntry, ProgramEntry, ToolEntry } from '../schema/tool.ts';
import { toScriptVariableName } from './compile-parameter.ts';
import { appendUnplacedParameters, compileArgv, resolvePlaceholders } from './compile-argv.ts';
import { warnAboutShellSyntax, warnAboutShellVariable } from './shell-lint.ts';
import { getLiteralText, listPlaceholderNames, parseTemplate, type Template } from './template.ts';

/** Splits an environment variable's value into runs of plain text, each with the reference that follows it. */
export type ReferenceSplitter = (
  text: string,
  report: ProblemReport,
) => { plain: string; then: InterpolatedString }[];

type StepSettings = Pick<CommandStep, 'cwd' | 'env'>;

/** Compiles the body (`run`, `script` or `steps`) of one tool, and of each of its variants, into steps. */
export class StepCompiler {
  readonly cwd: Template;
  readonly outputPath: Template | undefined;
  readonly #env: CommandStep['env'];
  /** The parameters that no body compiled so far uses. It is `undefined` before the first body. */
  #unusedParameters: Parameter[] | undefined;

  constructor(
    private readonly tool: ToolEntry,
    private readonly parameters: Map<string, Parameter>,
    private readonly splitReferences: ReferenceSplitter,
    private readonly report: ProblemReport,
  ) {
    this.cwd = this.#compileCwd(tool.cwd, report.at('cwd'));
    this.outputPath =
      tool.output?.path === undefined
        ? undefined
        : this.#checkSingleValued(parseTemplate(tool.output.path, parameters), report.at('output', 'path'));
    this.#env = this.#compileEnv(tool.env, report);
  }

  /** Compiles the body of the tool or of one variant. Problems are added to `report` and not thrown. */
  compileBody({ steps, ...program }: BodyEntry, report: ProblemReport): CommandStep[] {
    const { parameters } = this;
    if ([program.run, program.script, steps].filter((value) => value !== undefined).length !== 1)
      report.error('A tool needs either "run" or "script" or "steps", and only one of them.');
    const compiledSteps = steps?.map((step, index) => {
      const stepReport = report.at('steps', index);
      if ((step.run === undefined) === (step.script === undefined))
        stepReport.error('A step needs either "run" or "script", and not both.');
      const cwd = step.cwd === undefined ? this.cwd : this.#compileCwd(step.cwd, stepReport.at('cwd'));
      return this.#compileStep(
        step,
        { cwd, env: new Map([...this.#env, ...this.#compileEnv(step.env, stepReport)]) },
        stepReport,
      );
    }) ?? [this.#compileStep(program, { cwd: this.cwd, env: this.#env }, report)];

    const templates = compiledSteps.flatMap(({ cwd, env, program: stepProgram }) => [
      cwd,
      ...env.values(),
      ...(stepProgram.kind === 'run' ? stepProgram.argv : []),
    ]);
    const placedNames = new Set(
      [...templates, this.cwd, (steps && this.outputPath) ?? []].flatMap(listPlaceholderNames),
    );
    const unplaced = [...parameters.values()].filter(({ name, stdin }) => !stdin && !placedNames.has(name));
    const [firstStep] = compiledSteps;
    // Parameters without a placeholder are appended to a single `run`, and reach a script as environment variables.
    // A list of steps that has no script does not receive them.
    let unused: Parameter[] = [];
    if (!steps && firstStep?.program.kind === 'run')
      appendUnplacedParameters(firstStep.program.argv, unplaced, this.report);
    else if (compiledSteps.every((step) => step.program.kind === 'run')) unused = unplaced;
    else this.#checkScriptVariables(unplaced);
    this.#unusedParameters = (this.#unusedParameters ?? unused).filter((parameter) =>
      unused.includes(parameter),
    );
    return compiledSteps;
  }

  /** Reports parameters that no body uses. Call it last, because one variant may omit a parameter that another uses. */
  reportUnusedParameters(): void {
    for (const { name } of this.#unusedParameters ?? [])
      this.report.at('steps').error(`No step uses "${name}". Write {{${name}}} where it belongs.`);
  }

  #compileStep({ run, script }: ProgramEntry, settings: StepSettings, report: ProblemReport): CommandStep {
    warnAboutShellSyntax({ run, script }, [...this.parameters.keys()], [...settings.env.keys()], report);
    const program: CommandStep['program'] =
      run === undefined
        ? { kind: 'script', script: script ?? '' }
        : { kind: 'run', argv: compileArgv(run, this.parameters, report) };
    return { program, ...settings };
  }

  #checkScriptVariables(scriptOnlyParameters: Parameter[]): void {
    const variables = new Set<string>();
    for (const parameter of this.parameters.values()) {
      const variable = toScriptVariableName(parameter.name);
      const parameterReport = this.report.at('params', parameter.name);
      if (parameter.flag && scriptOnlyParameters.includes(parameter) && this.tool.variants.length === 0)
        parameterReport.at('flag').error(`A script gets this as $${variable}, and no flag. Remove "flag".`);
      if (variables.has(variable))
        parameterReport.error(`Another parameter is also passed as $${variable}. Rename one.`);
      variables.add(variable);
    }
  }

  #checkSingleValued(template: Template, report: ProblemReport): Template {
    if (
      resolvePlaceholders(template, this.parameters, report).some(
        ({ isVariadic, flag }) => isVariadic || flag,
      )
    )
      report.error('This takes one value, so it cannot use an array or a parameter with a flag.');
    return template;
  }

  #compileCwd(text: string, report: ProblemReport): Template {
    const template = this.#checkSingleValued(parseTemplate(text, this.parameters), report);
    if (isOutsideWorkspace(getLiteralText(template) ?? '.'))
      report.error('Name a directory inside /workspace.');
    return template;
  }

  #compileEnv(env: Record<string, string>, report: ProblemReport): CommandStep['env'] {
    return new Map(
      Object.entries(env).map(([key, text]) => {
        const variableReport = report.at('env', key);
        warnAboutShellVariable(text, variableReport);
        return [
          key,
          this.#checkSingleValued(
            this.splitReferences(text, variableReport).flatMap(({ plain, then }) => [
              ...parseTemplate(plain, this.parameters),
              ...then,
            ]),
            variableReport,
          ),
        ];
      }),
    );
  }
}
