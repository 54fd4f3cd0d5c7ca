import { type Draft, type Fields, literal } from '../draft.ts';
import type { Leaf, Option } from './config.ts';

/** Ahma's parameters that control how a call runs. They are not passed to the program. */
const CONTROLS = ['timeout_seconds', 'execution_mode'];
/** Shell builtins. They have no executable, so they must run through a shell. */
const SHELL_WORDS = /^(cd|export|umask|ulimit|type|command|alias|set|unset|\.|source|exit)$/;

export const WORKING_DIRECTORY = { type: 'path', default: '.', description: 'The directory to run in.' };

const isBoolean = ({ type }: Option) => type.startsWith('bool');
const isPath = ({ format, items }: Option) => (items?.format ?? format) === 'path';
const isArgument = ({ name }: Option) => !['working_directory', 'args', ...CONTROLS].includes(name);

function flagOf(option: Option): string {
  const long = option.name.startsWith('-') ? option.name : `--${option.name}`;
  if (isBoolean(option) && option.alias) return `-${option.alias}`;
  return option.file_arg ? (option.file_flag ?? long) : long;
}

/** Converts an Ahma option to a policy parameter. `flag` is `undefined` for a positional argument. */
function parameterOf(option: Option, flag: string | undefined, viaShell: boolean): Fields {
  const { type, description, required, file_arg: file } = option;
  const common = { description, required: required || undefined, flag, omitEmpty: !required || undefined };
  if (isBoolean(option)) return { type: 'boolean', ...common };
  const dash = { allowDash: !flag || undefined };
  if (type !== 'string' && type !== 'array')
    return { type: type === 'number' ? type : 'integer', ...common, ...dash };

  const value = isPath(option) && !file ? { type: 'path', absolute: true } : dash;
  if (type === 'string') return { ...value, ...common, file: file || undefined };
  // Ahma joins an array into one string. In a shell script, the shell then splits a positional array again.
  return { type, items: value, ...common, join: viaShell && !flag ? undefined : ' ' };
}

/** Returns the fixed start of a tool's argv: the program and its subcommands. */
function programOf({ words, viaShell }: Leaf): string[] {
  const [first = ''] = words;
  return (viaShell && SHELL_WORDS.test(first) ? ['/bin/sh', '-c', `${first} "$@"`, ...words] : words).map(
    literal,
  );
}

/** Returns the `run`, `params` and `cwd` of an Ahma tool that runs a single command. */
export function commandOf(leaf: Leaf, draft: Draft): Fields {
  const { name, options, positionals, viaShell } = leaf;
  const declared = (wanted: string) => [...options, ...positionals].find((each) => each.name === wanted);
  for (const control of CONTROLS.filter(declared))
    draft.note(name, `${control} is not a parameter in Warroom. Set "timeout" and "wait" in the policy.`);
  if (viaShell)
    draft.note(
      undefined,
      'The original joined its arguments into a shell script. In Warroom each value is one argument, and globs are not expanded.',
    );
  if (options.length + positionals.length === 0)
    draft.note(undefined, 'An argument that a tool does not declare is refused. Pass flags in "args".');
  if (options.filter(isArgument).length > 1)
    draft.note(
      undefined,
      'Options are passed in their declared order, not in the order of the caller’s keys.',
    );

  const [flagged, placed] = [options.filter(isArgument), positionals.filter(isArgument)];
  const ordered = leaf.positionalsFirst ? [...placed, ...flagged] : [...flagged, ...placed];
  const params = {
    ...Object.fromEntries(
      ordered.map((each) => [
        each.name,
        parameterOf(each, flagged.includes(each) ? flagOf(each) : undefined, viaShell),
      ]),
    ),
    args: {
      type: 'array',
      allowDash: true,
      description: declared('args')?.description ?? 'Extra arguments, passed unchanged.',
    },
    working_directory: WORKING_DIRECTORY,
  };
  const placeholders = [...ordered.map((each) => each.name), 'args'].map((each) => `{{${each}}}`);
  return { run: [...programOf(leaf), ...placeholders], params, cwd: '{{working_directory}}' };
}

/** Returns the argv of a sequence step, which calls `tool` with the fixed arguments `args`. */
export function wordsWith(leaf: Leaf, args: Fields): string[] {
  const textOf = (value: unknown) =>
    [value]
      .flat()
      .filter((each) => each !== null && each !== undefined)
      .map(String)
      .join(' ');
  const takesAny = leaf.options.length + leaf.positionals.length === 0;
  const options = Object.entries(args).flatMap(([name, value]) => {
    const guessed: Option = { name, type: typeof value === 'boolean' ? 'boolean' : 'string' };
    const option = takesAny ? guessed : leaf.options.find((each) => each.name === name);
    if (!option || !isArgument(option) || value === false || textOf(value) === '') return [];
    return value === true ? [flagOf(option)] : [flagOf({ ...option, file_arg: false }), textOf(value)];
  });
  const positionals = leaf.positionals
    .filter(isArgument)
    .map(({ name }) => textOf(args[name]))
    .filter(Boolean);
  const raw = Array.isArray(args.args) ? args.args.map(String) : [];
  return [
    ...programOf(leaf),
    ...[...(leaf.positionalsFirst ? [...positionals, ...options] : [...options, ...positionals]), ...raw].map(
      literal,
    ),
  ];
}
