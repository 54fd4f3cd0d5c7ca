/** Compiles a `run` value into one template per argv entry. */
import { didYouMean } from '../names.ts';
import type { Parameter } from '../policy.ts';
import type { Report } from '../problems.ts';
import { mayBeAbsent } from './parameter.ts';
import { literalOf, parametersOf, parseTemplate, type Template } from './template.ts';
import { splitWords, WordsError } from './words.ts';

type Parameters = Map<string, Parameter>;

/** Returns the parameters that a template uses, and reports placeholders that are unknown or not allowed. */
export function mentioned(template: Template, parameters: Parameters, report: Report): Parameter[] {
  for (const part of template) {
    const name = typeof part === 'string' ? /^\{\{\s*([\w-]+)\./.exec(part)?.[1] : undefined;
    if (name && parameters.get(name)?.shape)
      report.error(
        `An object is passed whole, as {{${name}}}. To pass one of its keys, make that key a separate parameter.`,
      );
  }
  return parametersOf(template).flatMap((name) => {
    const parameter = parameters.get(name);
    const mend = didYouMean(name, parameters.keys()) || ' Add it under "params".';
    if (!parameter) report.error(`There is no parameter "${name}".${mend}`);
    if (parameter?.stdin) report.error(`"${name}" goes to standard input, so it cannot also be used here.`);
    return parameter ?? [];
  });
}

/** Returns one template per argv entry. If `run` cannot be split, reports the error and returns an empty list. */
export function compileWords(run: string | string[], parameters: Parameters, report: Report): Template[] {
  let words: Template[];
  try {
    words = (typeof run === 'string' ? splitWords(run) : run).map((word) => parseTemplate(word, parameters));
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

  return words;
}

/**
 * Appends to `argv` the parameters that have no placeholder. If `argv` contains a literal `--`, parameters with a flag
 * are inserted before it.
 */
export function appendTheRest(words: Template[], rest: Parameter[], report: Report): void {
  const terminator = words.find((word) => literalOf(word) === '--');
  for (const { name, flag, rules } of rest) {
    if (rules.type === 'boolean' && !flag) {
      report.at('params', name).error(`A boolean is passed as a flag. Add "flag", such as --${name}.`);
    }
    words.splice(flag && terminator ? words.indexOf(terminator) : words.length, 0, [{ parameter: name }]);
  }
}

function checkProgram(word: Template, used: Parameter[], report: Report): void {
  if (word.length === 0) report.error('The program’s name is empty.');
  if (/^[A-Za-z_]\w*=/.test(literalOf(word) ?? ''))
    report.error('"run" does not use a shell. Set environment variables under "env".');
  if (used.some((each) => !each.rules.enum || each.many || each.flag || mayBeAbsent(each))) {
    report.error(
      'A parameter may choose the program only if it is an enum that is required or has a default.',
    );
  }
}

function checkWord(word: Template, used: Parameter[], before: string | undefined, report: Report): void {
  if (used.filter(({ many }) => many).length > 1) report.error('One word can hold only one array.');
  for (const parameter of used) {
    const { name, flag, array, split } = parameter;
    if (split && word.length > 1)
      report.error(`"${name}" is split, so {{${name}}} must be a word of its own.`);
    if (flag && word.length > 1)
      report.error(`"${name}" has a flag, so {{${name}}} must be a word of its own.`);
    if (
      !flag &&
      !split &&
      (mayBeAbsent(parameter) || (array && !array.min)) &&
      before &&
      /^--?[^-=][^=]*$/.test(before)
    ) {
      report.warn(
        `Without "${name}", ${before} has no value after it. If it takes the value, ` +
          `remove both from "run" and give "${name}" the key "flag: ${before}".`,
      );
    }
  }
}
