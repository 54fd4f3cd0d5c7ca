import { RE2JS } from 're2js';
import { getErrorMessage } from '../../errors.ts';
import type { Parameter, ScalarRules } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import { type ParameterEntry, VALUE_RULE_NAMES } from '../schema/tool.ts';
import { compileObjectSchema } from './object-schema.ts';
import { checkValue, findScalarProblem } from './check-value.ts';

/** Compiles a pattern with RE2, which matches in linear time. Reports an invalid pattern and returns `undefined`. */
export function compilePattern(pattern: string, report: ProblemReport): RE2JS | undefined {
  try {
    return RE2JS.compile(pattern);
  } catch (error) {
    report.error(
      `${getErrorMessage(error)}. Patterns use RE2 syntax, which has no lookaround or backreference.`,
    );
    return undefined;
  }
}

function compileRules(entry: NonNullable<ParameterEntry['items']>, report: ProblemReport): ScalarRules {
  const { type, min, max, allowDash = false, mustExist = false, absolute = false } = entry;
  const isText = type === 'string' || type === 'path';
  const pattern =
    entry.pattern === undefined ? undefined : compilePattern(entry.pattern, report.at('pattern'));
  if (pattern && !isText) report.at('pattern').error('Only a string or a path has a pattern.');
  if (pattern) warnIfInvalidInJavaScript(pattern.pattern(), report.at('pattern'));
  if (mustExist && type !== 'path') report.at('mustExist').error('Only a path can be required to exist.');
  if (absolute && type !== 'path') report.at('absolute').error('Only a path can be made absolute.');
  if (type === 'boolean' && (min ?? max) !== undefined) report.error('A boolean has no "min" or "max".');
  checkRange(entry, isText, report);

  const rules = { type, min, max, pattern, allowDash, mustExist, absolute };
  entry.enum?.forEach((choice, index) => {
    const problem = findScalarProblem(rules, choice);
    const fix = isText && typeof choice !== 'string' ? ' Put it in quotes.' : '';
    if (problem) report.at('enum', index).error(`This ${problem}.${fix}`);
  });
  return { ...rules, enum: entry.enum };
}

function warnIfInvalidInJavaScript(pattern: string, report: ProblemReport): void {
  try {
    new RegExp(pattern, 'u');
  } catch (error) {
    report.warn(
      `Clients read this pattern as JavaScript, and some will reject the tool: ${getErrorMessage(error)}.`,
    );
  }
}

function checkRange(
  { min, max }: { min?: number; max?: number },
  isLength: boolean,
  report: ProblemReport,
): void {
  if (min !== undefined && max !== undefined && min > max)
    report.at('min').error('"min" is greater than "max".');
  if (
    isLength &&
    [min, max].some((bound) => bound !== undefined && (bound < 0 || !Number.isInteger(bound)))
  ) {
    report.error('Here "min" and "max" are lengths. Write whole numbers, 0 or more.');
  }
}

/** Compiles an entry of a tool's `params`, and reports keys that conflict with each other or with its type. */
export function compileParameter(name: string, entry: ParameterEntry, report: ProblemReport): Parameter {
  const {
    type,
    description,
    required,
    flag,
    stdin,
    file,
    split,
    join,
    omitEmpty,
    items,
    schema,
    min,
    max,
    ...otherRules
  } = entry;
  let rules: ScalarRules;
  if (type === 'array') {
    checkRange(entry, true, report);
    // Rules that make no sense for a list, such as `pattern`, apply to its items even when written outside `items`.
    rules = compileRules({ ...otherRules, type: 'string', ...items }, items ? report.at('items') : report);
    if (rules.type === 'boolean')
      report.at('items').error('An array of booleans cannot be passed to a command. Use an enum.');
  } else {
    if (items) report.at('items').error('Only an array has items. Add "type: array".');
    rules = compileRules(type === 'object' ? { type: 'string' } : { ...entry, type }, report);
  }
  const objectSchema = type === 'object' ? compileObjectSchema(schema ?? {}, report.at('schema')) : undefined;
  if (schema && !objectSchema) report.at('schema').error('Only an object has a schema. Add "type: object".');
  for (const key of objectSchema ? VALUE_RULE_NAMES : [])
    if (entry[key] !== undefined) report.at(key).error('An object’s rules go under "schema".');
  const array = type === 'array' ? { min, max } : undefined;
  const passingOptions = {
    flag,
    stdin,
    file: file === false ? undefined : { extension: file === true ? '' : file },
    split,
    join,
    omitEmpty,
  };
  const many = split || (array !== undefined && join === undefined);
  const parameter: Parameter = {
    name,
    description,
    required,
    ...passingOptions,
    isVariadic: many,
    rules,
    array,
    objectSchema,
  };
  const isText = type === 'string' || type === 'object';

  if (file && !isText) report.at('file').error('Only a string or an object can be passed as a file.');
  if (split && type !== 'string') report.at('split').error('Only a string can be split.');
  if (join !== undefined && !array) report.at('join').error('Only an array can be joined.');
  if ([stdin, file, split].filter(Boolean).length > 1)
    report.error('Write only one of "stdin", "file" and "split".');

  if (stdin && !isText) report.at('stdin').error('Only a string or an object can go to standard input.');
  if (stdin && flag) report.at('flag').error('A value goes to standard input or after a flag, not both.');
  if (entry.default !== undefined) {
    if (required)
      report.at('default').error('A required parameter never uses its default. Remove one of the two.');
    const checked = checkValue(parameter, entry.default);
    if ('problem' in checked) report.at('default').error(`The default ${checked.problem}.`);
    else parameter.default = checked.value;
  }
  return parameter;
}

export function canBeAbsent(parameter: Parameter): boolean {
  return !parameter.required && parameter.default === undefined;
}

/** Returns the name of the environment variable that passes a parameter to a script. */
export function toScriptVariableName(name: string): string {
  return `ARG_${name.toUpperCase().replace(/[.-]/g, '_')}`;
}
