import { posix } from 'node:path';
import { type Environment, compileEnvValue } from './environment.ts';
import { didYouMean } from './names.ts';
import { compileParameter, compilePattern, mayBeAbsent, variableOf } from './parameter.ts';
import { leavesWorkspace, WORKSPACE_ROOT } from './paths.ts';
import type { Command, Parameter, Sandbox } from './policy.ts';
import type { Report } from './problems.ts';
import type { ToolEntry } from './schema.ts';
import { warnOfShellHabits } from './shell-habits.ts';
import { literalOf, parametersOf, parseTemplate, type Template } from './template.ts';
import { splitWords, WordsError } from './words.ts';

type Parameters = Map<string, Parameter>;

export function compileCommand(
  name: string,
  entry: ToolEntry,
  sandbox: Sandbox | undefined,
  environment: Environment,
  report: Report,
): Command {
  const parameters: Parameters = new Map(
    Object.entries(entry.params).map(([key, each]) => [
      key,
      compileParameter(key, each, report.at('params', key)),
    ]),
  );
  if ([...parameters.values()].filter(({ stdin }) => stdin).length > 1) {
    report.at('params').error('Only one parameter can go to standard input.');
  }
  entry.alerts.forEach(({ pattern }, index) =>
    compilePattern(pattern, report.at('alerts', index, 'pattern')),
  );

  const setting = (template: Template, at: Report) => {
    if (mentioned(template, parameters, at).some(({ array, flag }) => array ?? flag)) {
      at.error('This takes one value, so it cannot use an array or a parameter with a flag.');
    }
    return template;
  };
  const cwd = setting(parseTemplate(entry.cwd), report.at('cwd'));
  if (leavesWorkspace(literalOf(cwd) ?? '.')) report.at('cwd').error('Name a folder inside /workspace.');
  for (const { name: key, rules, default: fallback = [] } of parameters.values()) {
    const from = posix.resolve(WORKSPACE_ROOT, literalOf(cwd) ?? 'any');
    if (rules.type === 'path' && [fallback].flat().some((path) => leavesWorkspace(String(path), from))) {
      report.at('params', key, 'default').error('Name a path inside /workspace.');
    }
  }
  const env = new Map(
    Object.entries(entry.env).map(([key, text]) => {
      const at = report.at('env', key);
      return [key, setting(compileEnvValue(text, environment, at), at)];
    }),
  );

  if ((entry.run === undefined) === (entry.script === undefined)) {
    report.error('A tool needs either "run" or "script", and not both.');
  }
  warnOfShellHabits(entry, report);
  const elsewhere = [cwd, ...env.values()].flatMap(parametersOf);
  const body: Command['body'] =
    entry.run === undefined
      ? { kind: 'script', script: checkScript(entry.script ?? '', parameters, report) }
      : { kind: 'run', words: compileRun(entry.run, parameters, elsewhere, report) };

  const { description, timeout: timeoutMs, wait: waitMs, maxOutput, alerts, annotations } = entry;
  return {
    name,
    description,
    body,
    parameters,
    cwd,
    env,
    sandbox,
    timeoutMs,
    waitMs,
    maxOutput,
    alerts,
    annotations,
  };
}

function mentioned(template: Template, parameters: Parameters, report: Report): Parameter[] {
  return parametersOf(template).flatMap((name) => {
    const parameter = parameters.get(name);
    const mend = didYouMean(name, parameters.keys()) || ' Add it under "params".';
    if (!parameter) report.error(`There is no parameter "${name}".${mend}`);
    if (parameter?.stdin) report.error(`"${name}" goes to standard input, so it cannot also stand here.`);
    return parameter ?? [];
  });
}

function checkScript(script: string, parameters: Parameters, report: Report): string {
  const variables = new Set<string>();
  for (const { name, flag } of parameters.values()) {
    const variable = variableOf(name);
    const at = report.at('params', name);
    if (flag) at.at('flag').error(`A script gets this as $${variable}, and no flag. Remove "flag".`);
    if (variables.has(variable)) at.error(`Another parameter also arrives as $${variable}. Rename one.`);
    variables.add(variable);
  }
  return script;
}

function compileRun(
  run: string | string[],
  parameters: Parameters,
  elsewhere: string[],
  report: Report,
): Template[] {
  let words: Template[];
  try {
    words = (typeof run === 'string' ? splitWords(run) : run).map(parseTemplate);
  } catch (error) {
    if (!(error instanceof WordsError)) throw error;
    report.at('run').error(error.message);
    return [];
  }
  if (words.length === 0) report.at('run').error('There is no program to run.');

  words.forEach((word, index) => {
    const at = typeof run === 'string' ? report.at('run') : report.at('run', index);
    const used = mentioned(word, parameters, at);
    if (index === 0) checkProgram(word, used, at);
    else checkWord(word, used, index > 1 ? literalOf(words[index - 1]) : undefined, at);
  });

  const placed = new Set([...words.flatMap(parametersOf), ...elsewhere]);
  const terminator = words.find((word) => literalOf(word) === '--');
  for (const { name, flag, rules, stdin } of parameters.values()) {
    if (placed.has(name) || stdin) continue;
    if (rules.type === 'boolean' && !flag) {
      report.at('params', name).error(`A boolean gives its flag or nothing. Add "flag", such as --${name}.`);
    }
    words.splice(flag && terminator ? words.indexOf(terminator) : words.length, 0, [{ parameter: name }]);
  }
  return words;
}

function checkProgram(word: Template, used: Parameter[], report: Report): void {
  if (word.length === 0) report.error('The program’s name is empty.');
  if (/^[A-Za-z_]\w*=/.test(literalOf(word) ?? ''))
    report.error('No shell sees "run". Set variables under "env".');
  if (used.some((each) => !each.rules.enum || each.array || each.flag || mayBeAbsent(each))) {
    report.error(
      'A parameter may choose the program only if it is an enum that is required or has a default.',
    );
  }
}

function checkWord(word: Template, used: Parameter[], before: string | undefined, report: Report): void {
  if (used.filter(({ array }) => array).length > 1) report.error('One word can hold only one array.');
  for (const parameter of used) {
    const { name, flag, array } = parameter;
    if (flag && word.length > 1)
      report.error(`"${name}" has a flag, so {{${name}}} must be a word of its own.`);
    if (
      !flag &&
      (mayBeAbsent(parameter) || (array && !array.min)) &&
      before &&
      /^--?[^-=][^=]*$/.test(before)
    ) {
      report.warn(
        `Without "${name}", ${before} is left alone. If it takes the value, ` +
          `remove both from "run" and give "${name}" the key "flag: ${before}".`,
      );
    }
  }
}
