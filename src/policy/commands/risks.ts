/**
 * Warns about allowlisted commands that let an agent run more than they appear to. For such a command, the sandbox is
 * the only protection.
 */
import { posix } from 'node:path';
import type { Command, Parameter, Step } from '../policy.ts';
import type { Report } from '../problems.ts';
import { literalOf, parametersOf } from './template.ts';

const INTERPRETERS =
  /^(python[\d.]*|pypy\d*|node(js)?|deno|bun|tsx|ts-node|ruby|perl|php|lua(jit)?[\d.]*|Rscript|julia|java|tclsh|pwsh|(ba|da|z|k|a|fi|c|tc)?sh|busybox|[gm]?awk)$/;
/** Programs that can be made to run other programs through an argument, each with the explanation for the warning. */
const RUNNERS: [RegExp, string][] = [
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
const ONLY_ASKS = /^(--version|-V|--help|-h)$/;
const EVALUATES = /\b(eval|xargs|(ba|da|z)?sh +-c)\b[^\n;]*\$\{?ARG_/;

/** Returns whether the caller can pass text of its own choice, as opposed to an enum value, a number or an object. */
const isFree = ({ rules, shape }: Parameter) =>
  !shape && !rules.enum && (rules.type === 'string' || rules.type === 'path');

function riskOf({ program }: Step, parameters: Map<string, Parameter>): string | undefined {
  if (program.kind === 'script')
    return EVALUATES.test(program.script) ? 'The script runs an argument as a command.' : undefined;
  const [first = [], ...rest] = program.words;
  const chooser = parameters.get(parametersOf(first)[0] ?? '');
  const names = (chooser?.rules.enum?.map(String) ?? [literalOf(first) ?? '']).map((path) =>
    posix.basename(path),
  );
  const interpreter = names.find((name) => INTERPRETERS.test(name));
  if (interpreter && !(rest.length === 1 && ONLY_ASKS.test(literalOf(rest[0]) ?? '')))
    return `${interpreter} is an interpreter, so this tool can run any code in its room.`;
  const chosen = parameters.get(parametersOf(rest[0] ?? [])[0] ?? '');
  if (names.includes('git') && chosen && isFree(chosen))
    return 'The caller picks git’s subcommand, and some run programs.';
  if (
    !rest
      .flatMap(parametersOf)
      .flatMap((name) => parameters.get(name) ?? [])
      .some(isFree)
  )
    return undefined;
  const [risk] = names.flatMap((name) =>
    RUNNERS.filter(([pattern]) => pattern.test(name)).map(([, how]) => `${name} ${how}`),
  );
  return risk && `${risk}, so this tool can run other programs.`;
}

export function warnOfRisks({ variants, parameters }: Command, report: Report): void {
  const accept = 'If that is intended, add "acceptRisk: true" to the tool.';
  const risks = new Set(
    variants.flatMap(({ steps }) => steps.flatMap((step) => riskOf(step, parameters) ?? [])),
  );
  for (const risk of risks) report.risk(`${risk} ${accept}`);
  for (const { name, rules } of parameters.values()) {
    if (rules.allowDash && rules.type === 'string' && !rules.enum && !rules.pattern)
      report
        .at('params', name)
        .risk(`With allowDash a caller can pass any option, and some run programs or write files. ${accept}`);
  }
}
