import { type PolicyDraft, type ConfigMapping, escapePlaceholders } from '../../policy-draft.ts';
import type { AhmaTool, AhmaOption } from './config.ts';

/** Ahma's parameters that control how a call runs. They are not passed to the program. */
const CONTROL_PARAMETERS = ['timeout_seconds', 'execution_mode'];
/** Shell builtins. They have no executable, so they must run through a shell. */
const SHELL_BUILTINS = /^(cd|export|umask|ulimit|type|command|alias|set|unset|\.|source|exit)$/;

export const WORKING_DIRECTORY_PARAMETER = {
  type: 'path',
  default: '.',
  description: 'The directory to run in.',
};

const isBoolean = ({ type }: AhmaOption) => type.startsWith('bool');
const isPath = ({ format, items }: AhmaOption) => (items?.format ?? format) === 'path';
const isArgument = ({ name }: AhmaOption) =>
  !['working_directory', 'args', ...CONTROL_PARAMETERS].includes(name);

function getFlag(option: AhmaOption): string {
  const longFlag = option.name.startsWith('-') ? option.name : `--${option.name}`;
  if (isBoolean(option) && option.alias) return `-${option.alias}`;
  return option.file_arg ? (option.file_flag ?? longFlag) : longFlag;
}

/** Converts an Ahma option to a policy parameter. `flag` is `undefined` for a positional argument. */
function convertParameter(option: AhmaOption, flag: string | undefined, viaShell: boolean): ConfigMapping {
  const { type, description, required, file_arg: file } = option;
  const common = { description, required: required || undefined, flag, omitEmpty: !required || undefined };
  if (isBoolean(option)) return { type: 'boolean', ...common };
  const dashRule = { allowDash: !flag || undefined };
  if (type !== 'string' && type !== 'array')
    return { type: type === 'number' ? type : 'integer', ...common, ...dashRule };

  const valueRules = isPath(option) && !file ? { type: 'path', absolute: true } : dashRule;
  if (type === 'string') return { ...valueRules, ...common, file: file || undefined };
  // Ahma joins an array into one string. In a shell script, the shell then splits a positional array again.
  return { type, items: valueRules, ...common, join: viaShell && !flag ? undefined : ' ' };
}

/** Returns the fixed start of a tool's argv: the program and its subcommands. */
function buildBaseArgv({ argv, viaShell }: AhmaTool): string[] {
  const [program = ''] = argv;
  return (
    viaShell && SHELL_BUILTINS.test(program) ? ['/bin/sh', '-c', `${program} "$@"`, ...argv] : argv
  ).map(escapePlaceholders);
}

/** Returns the `run`, `params` and `cwd` of an Ahma tool that runs a single command. */
export function convertAhmaCommand(tool: AhmaTool, draft: PolicyDraft): ConfigMapping {
  const { name, options, positionals, viaShell } = tool;
  const findDeclared = (optionName: string) =>
    [...options, ...positionals].find((option) => option.name === optionName);
  for (const control of CONTROL_PARAMETERS.filter(findDeclared))
    draft.addNote(name, `${control} is not a parameter in Warroom. Set "timeout" and "wait" in the policy.`);
  if (viaShell)
    draft.addNote(
      undefined,
      'The original joined its arguments into a shell script. In Warroom each value is one argument, and globs are not expanded.',
    );
  if (options.length + positionals.length === 0)
    draft.addNote(undefined, 'An argument that a tool does not declare is refused. Pass flags in "args".');
  if (options.filter(isArgument).length > 1)
    draft.addNote(
      undefined,
      'Options are passed in their declared order, not in the order of the caller’s keys.',
    );

  const [flagOptions, positionalOptions] = [options.filter(isArgument), positionals.filter(isArgument)];
  const ordered = tool.positionalsFirst
    ? [...positionalOptions, ...flagOptions]
    : [...flagOptions, ...positionalOptions];
  const params = {
    ...Object.fromEntries(
      ordered.map((option) => [
        option.name,
        convertParameter(option, flagOptions.includes(option) ? getFlag(option) : undefined, viaShell),
      ]),
    ),
    args: {
      type: 'array',
      allowDash: true,
      description: findDeclared('args')?.description ?? 'Extra arguments, passed unchanged.',
    },
    working_directory: WORKING_DIRECTORY_PARAMETER,
  };
  const placeholders = [...ordered.map((option) => option.name), 'args'].map((option) => `{{${option}}}`);
  return { run: [...buildBaseArgv(tool), ...placeholders], params, cwd: '{{working_directory}}' };
}

/** Returns the argv of a sequence step, which calls `tool` with the fixed arguments `args`. */
export function buildStepArgv(tool: AhmaTool, args: ConfigMapping): string[] {
  const toText = (value: unknown) =>
    [value]
      .flat()
      .filter((option) => option !== null && option !== undefined)
      .map(String)
      .join(' ');
  const acceptsAnyOption = tool.options.length + tool.positionals.length === 0;
  const options = Object.entries(args).flatMap(([name, value]) => {
    const inferredOption: AhmaOption = { name, type: typeof value === 'boolean' ? 'boolean' : 'string' };
    const option = acceptsAnyOption ? inferredOption : tool.options.find((option) => option.name === name);
    if (!option || !isArgument(option) || value === false || toText(value) === '') return [];
    return value === true ? [getFlag(option)] : [getFlag({ ...option, file_arg: false }), toText(value)];
  });
  const positionals = tool.positionals
    .filter(isArgument)
    .map(({ name }) => toText(args[name]))
    .filter(Boolean);
  const extraArgs = Array.isArray(args.args) ? args.args.map(String) : [];
  return [
    ...buildBaseArgv(tool),
    ...[
      ...(tool.positionalsFirst ? [...positionals, ...options] : [...options, ...positionals]),
      ...extraArgs,
    ].map(escapePlaceholders),
  ];
}
