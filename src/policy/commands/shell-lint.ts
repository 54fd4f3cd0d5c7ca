/** Warns about syntax that works in a shell or in other tools' templates, but that Warroom treats as plain text. */
import { didYouMean } from '../../util/message-text.ts';
import { toScriptVariableName } from './compile-parameter.ts';
import type { ProblemReport } from '../problems.ts';
import type { ProgramEntry } from '../schema/tool.ts';
import { listPlaceholderNames, parseTemplate } from './template.ts';

const QUOTED_TEXT = /'[^']*'|"(?:[^"\\]|\\.)*"|\\./gs;

export function warnAboutShellSyntax(
  { run, script }: ProgramEntry,
  parameterNames: string[],
  envNames: string[],
  report: ProblemReport,
): void {
  if (run !== undefined) {
    const warning = findShellSyntaxWarning(run, parameterNames);
    if (warning) report.at('run').warn(warning);
  }
  if (script !== undefined) {
    const variables = [...parameterNames.map(toScriptVariableName), ...envNames];
    for (const name of new Set(
      listPlaceholderNames(parseTemplate(script)).filter((each) => parameterNames.includes(each)),
    )) {
      report
        .at('script')
        .warn(
          `A script runs as written, so {{${name}}} is not replaced. Write "$${toScriptVariableName(name)}".`,
        );
    }
    for (const variable of new Set(script.match(/(?<=\$\{?)ARG_\w+/g))) {
      if (variables.includes(variable) || script.includes(`${variable}=`)) continue;
      report.at('script').warn(`No parameter is passed as $${variable}.${didYouMean(variable, variables)}`);
    }
  }
}

export function warnAboutShellVariable(text: string, report: ProblemReport): void {
  const name = /\$\{?([A-Z_][A-Z\d_]+)\b/.exec(text)?.[1];
  if (name)
    report.warn(
      `$${name} is not expanded. For the gateway’s variable write {env:${name}}; for the room’s, use "script".`,
    );
}

function findShellSyntaxWarning(run: string | string[], parameterNames: string[]): string | undefined {
  const line = [run].flat().join(' ');
  const malformedPlaceholder = [...line.matchAll(/(?<!\{)\$?\{(\w+)\}(?!\})/g)].find(([, name = '']) =>
    parameterNames.includes(name),
  );
  if (malformedPlaceholder)
    return `${malformedPlaceholder[0]} is not replaced. Write {{${malformedPlaceholder[1]}}}.`;
  if (/^cd\s/.test(line)) return 'cd is a shell built-in. Set the directory with "cwd".';
  if (Array.isArray(run)) {
    return /^[^/]*\s/.test(run[0] ?? '')
      ? 'In a list, each word is an item of its own. Split this one.'
      : undefined;
  }
  const shellSyntax = /\$\{?[A-Za-z_]\w*\}?|\S*\*\S*|(?<!\S)~\S*/.exec(line.replace(QUOTED_TEXT, '_'))?.[0];
  return (
    shellSyntax &&
    `"run" does not use a shell, so ${shellSyntax} is passed as it is. Use "script", or put it in quotes if that is intended.`
  );
}
