/** Compiles a `run` value into one template per argv entry. */
import { didYouMean } from '../../util/message-text.ts';
import type { Parameter } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import { canBeAbsent } from './compile-parameter.ts';
import { getLiteralText, listPlaceholderNames, parseTemplate, type Template } from './template.ts';
import { splitCommandLine, CommandLineError } from './split-command-line.ts';

type ParameterMap = Map<string, Parameter>;

/** Returns the parameters that a template uses, and reports placeholders that are unknown or not allowed. */
export function resolvePlaceholders(
  template: Template,
  parameters: ParameterMap,
  report: ProblemReport,
): Parameter[] {
  for (const part of template) {
    const name = typeof part === 'string' ? /^\{\{\s*([\w-]+)\./.exec(part)?.[1] : undefined;
    if (name && parameters.get(name)?.objectSchema)
      report.error(
        `An object is passed whole, as {{${name}}}. To pass one of its keys, make that key a separate parameter.`,
      );
  }
  return listPlaceholderNames(template).flatMap((name) => {
    const parameter = parameters.get(name);
    const fix = didYouMean(name, parameters.keys()) || ' Add it under "params".';
    if (!parameter) report.error(`There is no parameter "${name}".${fix}`);
    if (parameter?.stdin) report.error(`"${name}" goes to standard input, so it cannot also be used here.`);
    return parameter ?? [];
  });
}

/** Returns one template per argv entry. If `run` cannot be split, reports the error and returns an empty list. */
export function compileArgv(
  run: string | string[],
  parameters: ParameterMap,
  report: ProblemReport,
): Template[] {
  let argv: Template[];
  try {
    argv = (typeof run === 'string' ? splitCommandLine(run) : run).map((argument) =>
      parseTemplate(argument, parameters),
    );
  } catch (error) {
    if (!(error instanceof CommandLineError)) throw error;
    report.at('run').error(error.message);
    return [];
  }
  if (argv.length === 0) report.at('run').error('There is no program to run.');

  argv.forEach((argument, index) => {
    const argumentReport = typeof run === 'string' ? report.at('run') : report.at('run', index);
    const usedParameters = resolvePlaceholders(argument, parameters, argumentReport);
    if (index === 0) checkProgram(argument, usedParameters, argumentReport);
    else
      checkArgumentTemplate(
        argument,
        usedParameters,
        index > 1 ? getLiteralText(argv[index - 1]) : undefined,
        argumentReport,
      );
  });

  return argv;
}

/**
 * Appends to `argv` the parameters that have no placeholder. If `argv` contains a literal `--`, parameters with a flag
 * are inserted before it.
 */
export function appendUnplacedParameters(
  argv: Template[],
  unplaced: Parameter[],
  report: ProblemReport,
): void {
  const terminator = argv.find((template) => getLiteralText(template) === '--');
  for (const { name, flag, rules } of unplaced) {
    if (rules.type === 'boolean' && !flag) {
      report.at('params', name).error(`A boolean is passed as a flag. Add "flag", such as --${name}.`);
    }
    argv.splice(flag && terminator ? argv.indexOf(terminator) : argv.length, 0, [{ parameter: name }]);
  }
}

function checkProgram(template: Template, usedParameters: Parameter[], report: ProblemReport): void {
  if (template.length === 0) report.error('The program’s name is empty.');
  if (/^[A-Za-z_]\w*=/.test(getLiteralText(template) ?? ''))
    report.error('"run" does not use a shell. Set environment variables under "env".');
  if (usedParameters.some((each) => !each.rules.enum || each.isVariadic || each.flag || canBeAbsent(each))) {
    report.error(
      'A parameter may choose the program only if it is an enum that is required or has a default.',
    );
  }
}

function checkArgumentTemplate(
  template: Template,
  usedParameters: Parameter[],
  previousArgument: string | undefined,
  report: ProblemReport,
): void {
  if (usedParameters.filter(({ isVariadic }) => isVariadic).length > 1)
    report.error('One word can hold only one array.');
  for (const parameter of usedParameters) {
    const { name, flag, array, split } = parameter;
    if (split && template.length > 1)
      report.error(`"${name}" is split, so {{${name}}} must be a word of its own.`);
    if (flag && template.length > 1)
      report.error(`"${name}" has a flag, so {{${name}}} must be a word of its own.`);
    if (
      !flag &&
      !split &&
      (canBeAbsent(parameter) || (array && !array.min)) &&
      previousArgument &&
      /^--?[^-=][^=]*$/.test(previousArgument)
    ) {
      report.warn(
        `Without "${name}", ${previousArgument} has no value after it. If it takes the value, ` +
          `remove both from "run" and give "${name}" the key "flag: ${previousArgument}".`,
      );
    }
  }
}
