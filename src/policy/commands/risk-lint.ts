/**
 * Warns about allowlisted commands that let an agent run more than they appear to. For such a command, the sandbox is
 * the only protection.
 */
import { posix } from 'node:path';
import type { Command, Parameter, CommandStep } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import { getLiteralText, listPlaceholderNames } from './template.ts';

const INTERPRETERS =
  /^(python[\d.]*|pypy\d*|node(js)?|deno|bun|tsx|ts-node|ruby|perl|php|lua(jit)?[\d.]*|Rscript|julia|java|tclsh|pwsh|(ba|da|z|k|a|fi|c|tc)?sh|busybox|[gm]?awk)$/;
/** Programs that can be made to run other programs through an argument, each with the explanation for the warning. */
const PROGRAM_LAUNCHERS: [RegExp, string][] = [
  [
    /^(env|xargs|sudo|su|nohup|nice|timeout|time|watch|strace|parallel|chroot|flock|setsid)$/,
    'runs its arguments as a command',
  ],
  [/^(npx|pnpx|bunx|uvx|pipx)$/, 'runs any package'],
  [
    /^(npm|pnpm|yarn|uv|poetry|pip\d*|cargo|go|make|just|gradle|mvn|pytest)$/,
    'runs the workspace’s scripts or plugins',
  ],
  [/^(sed|find|less|vim?|gdb|sqlite3|psql|ssh|rsync|docker|kubectl)$/, 'has commands that run programs'],
];
const HELP_OR_VERSION_FLAG = /^(--version|-V|--help|-h)$/;
const SCRIPT_EVALUATES_ARGUMENT = /\b(eval|xargs|(ba|da|z)?sh +-c)\b[^\n;]*\$\{?ARG_/;

/** Returns whether the caller can pass text of its own choice, as opposed to an enum value, a number or an object. */
const isFreeText = ({ rules, objectSchema }: Parameter) =>
  !objectSchema && !rules.enum && (rules.type === 'string' || rules.type === 'path');

function findRisk({ program }: CommandStep, parameters: Map<string, Parameter>): string | undefined {
  if (program.kind === 'script')
    return SCRIPT_EVALUATES_ARGUMENT.test(program.script)
      ? 'The script runs an argument as a command.'
      : undefined;
  const [programTemplate = [], ...argumentTemplates] = program.argv;
  const programParameter = parameters.get(listPlaceholderNames(programTemplate)[0] ?? '');
  const programNames = (
    programParameter?.rules.enum?.map(String) ?? [getLiteralText(programTemplate) ?? '']
  ).map((path) => posix.basename(path));
  const interpreter = programNames.find((name) => INTERPRETERS.test(name));
  if (
    interpreter &&
    !(argumentTemplates.length === 1 && HELP_OR_VERSION_FLAG.test(getLiteralText(argumentTemplates[0]) ?? ''))
  )
    return `${interpreter} is an interpreter, so this tool can run any code in its room.`;
  const subcommandParameter = parameters.get(listPlaceholderNames(argumentTemplates[0] ?? [])[0] ?? '');
  if (programNames.includes('git') && subcommandParameter && isFreeText(subcommandParameter))
    return 'The caller picks git’s subcommand, and some run programs.';
  if (
    !argumentTemplates
      .flatMap(listPlaceholderNames)
      .flatMap((name) => parameters.get(name) ?? [])
      .some(isFreeText)
  )
    return undefined;
  const [risk] = programNames.flatMap((name) =>
    PROGRAM_LAUNCHERS.filter(([pattern]) => pattern.test(name)).map(
      ([, explanation]) => `${name} ${explanation}`,
    ),
  );
  return risk && `${risk}, so this tool can run other programs.`;
}

export function warnAboutRisks({ variants, parameters }: Command, report: ProblemReport): void {
  const acceptHint = 'If that is intended, add "acceptRisk: true" to the tool.';
  const risks = new Set(
    variants.flatMap(({ steps }) => steps.flatMap((step) => findRisk(step, parameters) ?? [])),
  );
  for (const risk of risks) report.warnAboutRisk(`${risk} ${acceptHint}`);
  for (const { name, rules } of parameters.values()) {
    if (rules.allowDash && rules.type === 'string' && !rules.enum && !rules.pattern)
      report
        .at('params', name)
        .warnAboutRisk(
          `With allowDash a caller can pass any option, and some run programs or write files. ${acceptHint}`,
        );
  }
}
