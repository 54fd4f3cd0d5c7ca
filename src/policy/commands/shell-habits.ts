/** Warns about syntax that works in a shell or in other tools' templates, but that Warroom treats as plain text. */
import { didYouMean } from '../names.ts';
import { variableOf } from './parameter.ts';
import type { Report } from '../problems.ts';
import type { ProgramEntry } from '../schema/tool.ts';
import { parametersOf, parseTemplate } from './template.ts';

const QUOTED = /'[^']*'|"(?:[^"\\]|\\.)*"|\\./gs;

export function warnOfShellHabits(
  { run, script }: ProgramEntry,
  names: string[],
  env: string[],
  report: Report,
): void {
  if (run !== undefined) {
    const habit = habitInRun(run, names);
    if (habit) report.at('run').warn(habit);
  }
  if (script !== undefined) {
    const variables = [...names.map(variableOf), ...env];
    for (const name of new Set(parametersOf(parseTemplate(script)).filter((each) => names.includes(each)))) {
      report
        .at('script')
        .warn(`A script runs as written, so {{${name}}} is not replaced. Write "$${variableOf(name)}".`);
    }
    for (const variable of new Set(script.match(/(?<=\$\{?)ARG_\w+/g))) {
      if (variables.includes(variable) || script.includes(`${variable}=`)) continue;
      report.at('script').warn(`No parameter is passed as $${variable}.${didYouMean(variable, variables)}`);
    }
  }
}

export function warnOfShellVariable(text: string, report: Report): void {
  const name = /\$\{?([A-Z_][A-Z\d_]+)\b/.exec(text)?.[1];
  if (name)
    report.warn(
      `$${name} is not expanded. For the gateway’s variable write {env:${name}}; for the room’s, use "script".`,
    );
}

function habitInRun(run: string | string[], names: string[]): string | undefined {
  const line = [run].flat().join(' ');
  const misspelt = [...line.matchAll(/(?<!\{)\$?\{(\w+)\}(?!\})/g)].find(([, name = '']) =>
    names.includes(name),
  );
  if (misspelt) return `${misspelt[0]} is not replaced. Write {{${misspelt[1]}}}.`;
  if (/^cd\s/.test(line)) return 'cd is a shell built-in. Set the directory with "cwd".';
  if (Array.isArray(run)) {
    return /^[^/]*\s/.test(run[0] ?? '')
      ? 'In a list, each word is an item of its own. Split this one.'
      : undefined;
  }
  const special = /\$\{?[A-Za-z_]\w*\}?|\S*\*\S*|(?<!\S)~\S*/.exec(line.replace(QUOTED, '_'))?.[0];
  return (
    special &&
    `"run" does not use a shell, so ${special} is passed as it is. Use "script", or put it in quotes if that is intended.`
  );
}
