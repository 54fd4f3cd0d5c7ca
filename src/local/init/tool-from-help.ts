/** Drafts a tool from a program's `--help` output. Supports the layouts of GNU, argparse, clap, cobra and busybox. */
import { posix } from 'node:path';

type PolicyFields = Record<string, unknown>;

interface HelpOption {
  flag: string;
  /** The placeholder for the option's value, such as `FILE`, or `undefined` if the option takes no value. */
  value: string | undefined;
  description: string;
}

/** Matches one spelling of an option, and captures its dashes, name, separator and value placeholder. */
const OPTION_SPELLING =
  /(?<![\w-])(--?)(?:\[no-\])?([A-Za-z0-9][\w-]*)(\[?=|[ ]?\[?(?=[<{])| (?=\[[-+/]+\]\w)| \[?(?=[A-Za-z]))?(?:\[[-+/]+\])?(\{[^}]*\}|<[^>]*>|[\w:|.-]+)?/g;
/** Matches what precedes a description: several spaces, a colon or, in busybox, one space after a long placeholder. */
const DESCRIPTION_SEPARATOR = / {2,}(?!-)|\s+: |(?<= [A-Z][^ a-z]*) (?=[A-Z][a-z]+ )/;
/** Matches a line with several options and no descriptions, as GNU find prints them. */
const OPTION_ROW = /^-[a-z][\w-]+ (?:[^-]\S* )*-[a-z][\w-]+(?: |$)/;
const RUNS_PROGRAMS = /command|cmd|prog|exec|script|shell|editor|pager|^pre$|^action$/i;

/** Parses an option such as `-o, --output=FILE`, preferring its long form. Returns `undefined` for help and version. */
function parseOption(spec: string, description: string): HelpOption | undefined {
  const spellings = [...spec.matchAll(OPTION_SPELLING)].map(([, dashes, name, joint, value]) => ({
    flag: `${dashes}${name}`,
    joint,
    value: joint === undefined ? undefined : value,
  }));
  const preferred = spellings.find(({ flag }) => flag.startsWith('--')) ?? spellings[0];
  if (
    !preferred ||
    /^--?(help|version|usage|NUM|\?)$/.test(preferred.flag) ||
    (preferred.flag === '-h' && /help/i.test(description))
  )
    return undefined;
  const value = preferred.value ?? spellings.find((each) => each.value)?.value;
  return { flag: preferred.flag + (value && preferred.joint?.includes('=') ? '=' : ''), value, description };
}

function parseOptions(help: string): HelpOption[] {
  const entries: { spec: string; indent: number; lines: string[] }[] = [];
  let current: (typeof entries)[number] | undefined;
  for (const line of help
    .split('\n')
    .map((each) => each.replaceAll('\t', '        ').trimEnd())
    .filter(Boolean)) {
    const indent = line.search(/\S/);
    if (/^\s*--?[A-Za-z0-9[]/.test(line) && indent <= (current?.indent ?? 12) + 6) {
      const [spec = '', ...rest] = line.trim().split(DESCRIPTION_SEPARATOR);
      current = { spec, indent, lines: rest };
      entries.push(current);
    } else if (current && indent > current.indent) current.lines.push(line.trim());
    else current = undefined;
  }
  return entries.flatMap(({ spec, lines }) =>
    lines.length === 0 && OPTION_ROW.test(spec)
      ? parseOptionRow(spec)
      : (parseOption(spec, lines.join(' ')) ?? []),
  );
}

/** Parses a line that lists several options. Skips options that take two values, because a parameter has only one. */
function parseOptionRow(row: string): HelpOption[] {
  return row
    .split(/ (?=-[a-z])/)
    .flatMap((spec) => (/^\S+ \w+ \w+$/.test(spec) ? [] : (parseOption(spec, '') ?? [])));
}

/** Guesses a parameter's `type` or `enum` from its value placeholder and its description. */
function inferParameterType(placeholder: string, description = ''): PolicyFields {
  const choices =
    /^[<{](.+[,|].+)[>}]$/.exec(placeholder)?.[1] ?? /\[possible values: ([^\]]+)\]/.exec(description)?.[1];
  if (choices) return { enum: choices.split(/\s*[,|]\s*/) };
  const bareName = placeholder.replace(/[<>]|\.+$/g, '');
  if (/^(n|num|number|count|u?int(32|64)?|integer|lines|levels|depth|jobs|cols|width|port)$/i.test(bareName))
    return { type: 'integer' };
  if (/^(float(64)?|seconds)$/i.test(bareName)) return { type: 'number' };
  return /(file(name)?|path|dir(ectory)?|folder)s?$/i.test(bareName) ? { type: 'path' } : {};
}

/** Returns the first usage line, without the program and its subcommands. */
function findUsage(help: string, argv: string[]): string {
  const usage = /^\s*usage:\s*(\S.*(?:\n {6,}[[<A-Z].*)*)/im.exec(help)?.[1] ?? '';
  return usage.split(/\s+/).slice(argv.length).join(' ');
}

function parsePositionals(usage: string): [string, PolicyFields][] {
  const withoutOptions = usage
    .replace(/<[\w ]+>/g, (name) => name.replaceAll(' ', '_'))
    // Remove options whose values have deeply nested brackets first, because those brackets are not always balanced.
    .replace(/\[-\w \w+\[\S*\](?= |$)/g, ' ')
    .replace(/\[-(?:[^[\]]|\[[^[\]]*\])*\](\.\.\.)?|\{[^}]*\}/g, ' ');
  const matches = [...withoutOptions.matchAll(/(?<![\w-]|-\w+ )(\[*)<?([A-Za-z][\w-]*)>?([\] ]*\.\.\.)?/g)];
  const positionals = matches.map(([whole, openingBrackets, name = '', ellipsis], index) => {
    // argparse writes a list as "x [x ...]".
    const repeats = ellipsis !== undefined || matches[index + 1]?.[2] === name;
    return {
      whole,
      name,
      required:
        !openingBrackets && !/^\]/.test(withoutOptions.slice((matches[index]?.index ?? 0) + whole.length)),
      repeats,
    };
  });
  return positionals
    .filter(
      ({ name }, index) =>
        !/^(options?|flags?|opts|or)$/i.test(name) &&
        positionals.findIndex((each) => each.name === name) === index,
    )
    .map(({ name, required, repeats }) => {
      const rules = inferParameterType(name);
      return [
        name.toLowerCase(),
        { ...(repeats ? { type: 'array', items: rules.type } : rules), required: required || undefined },
      ];
    });
}

/** Matches a choice of modes at the start of a usage line, as in `tar c|x|t`. */
const MODE_CHOICE = /^\w+(?:\|\w+)+(?= |$)/;
/**
 * Matches the expression in a usage line such as `find [-L] [path...] [expression]`. The options form that expression,
 * so they must come after the paths.
 */
const TRAILING_EXPRESSION = /(?<=\[path\]?\.\.\.\]?(?: \[options\])?) \[(?:expression|actions)\]$/i;

/**
 * Drafts a tool for the command `argv` from its help text. Options that seem to run other programs are left out of the
 * tool, and returned in `skippedOptions`.
 */
export function draftToolFromHelp(
  argv: string[],
  help: string,
): { name: string; tool: PolicyFields; skippedOptions: string[] } {
  // Keep the first mention of each option, because an example later in the text may repeat it.
  const getOptionName = ({ flag }: HelpOption) => flag.replace(/=$/, '');
  const options = parseOptions(help).filter(
    (each, index, all) => all.findIndex((other) => getOptionName(other) === getOptionName(each)) === index,
  );
  const riskyOptions = options.filter(
    ({ flag, value }) =>
      value && [value, flag.replace(/^-+|=$/g, '')].some((each) => RUNS_PROGRAMS.test(each)),
  );
  const params = new Map<string, PolicyFields>();
  for (const { flag, value, description } of options.filter((each) => !riskyOptions.includes(each))) {
    const rules = value === undefined ? { type: 'boolean' } : inferParameterType(value, description);
    params.set(flag.replace(/^-+|=$/g, '').slice(0, 64), {
      ...rules,
      flag,
      description: description.slice(0, 300) || undefined,
    });
  }
  const usage = findUsage(help, argv);
  const [modes, hasExpression] = [MODE_CHOICE.exec(usage)?.[0], TRAILING_EXPRESSION.test(usage)];
  // Parameters that `run` does not name are appended to it, options first. Those listed here must come before them.
  const leadingParameters: string[] = [];
  const addPositional = (preferredName: string, rules: PolicyFields, isLeading: boolean) => {
    const name = params.has(preferredName) ? `${preferredName}_argument` : preferredName;
    params.set(name, rules);
    if (isLeading) leadingParameters.push(name);
  };
  if (modes) addPositional('mode', { enum: modes.split('|'), required: true }, true);
  if (hasExpression)
    leadingParameters.push(
      ...(usage.match(/(?<=\[-[A-Z]*)[A-Z](?=[A-Z]*\])/g) ?? []).filter((letter) => params.has(letter)),
    );
  for (const [name, rules] of parsePositionals(
    usage.replace(MODE_CHOICE, '').replace(TRAILING_EXPRESSION, ''),
  ))
    addPositional(name, rules, hasExpression);
  const [program = '', ...subcommands] = argv;
  const name =
    [posix.basename(program).replace(/\.\w+$/, ''), ...subcommands]
      .join('_')
      .replace(/[^\w.-]+/g, '_')
      .replace(/^[\W_]+/, '') || 'tool';
  const summary = help
    .split('\n')
    .find((line) => /^[A-Za-z].*\w \w/.test(line) && !/^(usage|or|busybox v)|:$/i.test(line));
  const tool = {
    description: summary?.trim() ?? `Run ${argv.join(' ')}.`,
    run: [...argv, ...leadingParameters.map((each) => `{{${each}}}`)],
    params: Object.fromEntries(params),
  };
  return { name, tool, skippedOptions: riskyOptions.map(getOptionName) };
}
