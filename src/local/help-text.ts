/** Drafts a tool from a program's `--help` output. Supports the layouts of GNU, argparse, clap, cobra and busybox. */
import { posix } from 'node:path';

type Fields = Record<string, unknown>;

interface HelpOption {
  flag: string;
  /** The placeholder for the option's value, such as `FILE`, or `undefined` if the option takes no value. */
  value: string | undefined;
  description: string;
}

/** Matches one spelling of an option, and captures its dashes, name, separator and value placeholder. */
const FLAG =
  /(?<![\w-])(--?)(?:\[no-\])?([A-Za-z0-9][\w-]*)(\[?=|[ ]?\[?(?=[<{])| (?=\[[-+/]+\]\w)| \[?(?=[A-Za-z]))?(?:\[[-+/]+\])?(\{[^}]*\}|<[^>]*>|[\w:|.-]+)?/g;
/** Matches what precedes a description: several spaces, a colon or, in busybox, one space after a long placeholder. */
const DESCRIPTION = / {2,}(?!-)|\s+: |(?<= [A-Z][^ a-z]*) (?=[A-Z][a-z]+ )/;
/** Matches a line with several options and no descriptions, as GNU find prints them. */
const SEVERAL = /^-[a-z][\w-]+ (?:[^-]\S* )*-[a-z][\w-]+(?: |$)/;
const RUNS_PROGRAMS = /command|cmd|prog|exec|script|shell|editor|pager|^pre$|^action$/i;

/** Parses an option such as `-o, --output=FILE`, preferring its long form. Returns `undefined` for help and version. */
function optionOf(spec: string, description: string): HelpOption | undefined {
  const forms = [...spec.matchAll(FLAG)].map(([, dashes, name, joint, value]) => ({
    flag: `${dashes}${name}`,
    joint,
    value: joint === undefined ? undefined : value,
  }));
  const form = forms.find(({ flag }) => flag.startsWith('--')) ?? forms[0];
  if (
    !form ||
    /^--?(help|version|usage|NUM|\?)$/.test(form.flag) ||
    (form.flag === '-h' && /help/i.test(description))
  )
    return undefined;
  const value = form.value ?? forms.find((each) => each.value)?.value;
  return { flag: form.flag + (value && form.joint?.includes('=') ? '=' : ''), value, description };
}

function optionsIn(help: string): HelpOption[] {
  const entries: { spec: string; indent: number; lines: string[] }[] = [];
  let current: (typeof entries)[number] | undefined;
  for (const line of help
    .split('\n')
    .map((each) => each.replaceAll('\t', '        ').trimEnd())
    .filter(Boolean)) {
    const indent = line.search(/\S/);
    if (/^\s*--?[A-Za-z0-9[]/.test(line) && indent <= (current?.indent ?? 12) + 6) {
      const [spec = '', ...rest] = line.trim().split(DESCRIPTION);
      current = { spec, indent, lines: rest };
      entries.push(current);
    } else if (current && indent > current.indent) current.lines.push(line.trim());
    else current = undefined;
  }
  return entries.flatMap(({ spec, lines }) =>
    lines.length === 0 && SEVERAL.test(spec) ? optionsInRow(spec) : (optionOf(spec, lines.join(' ')) ?? []),
  );
}

/** Parses a line that lists several options. Skips options that take two values, because a parameter has only one. */
function optionsInRow(row: string): HelpOption[] {
  return row
    .split(/ (?=-[a-z])/)
    .flatMap((spec) => (/^\S+ \w+ \w+$/.test(spec) ? [] : (optionOf(spec, '') ?? [])));
}

/** Guesses a parameter's `type` or `enum` from its value placeholder and its description. */
function rulesFor(value: string, description = ''): Fields {
  const choices =
    /^[<{](.+[,|].+)[>}]$/.exec(value)?.[1] ?? /\[possible values: ([^\]]+)\]/.exec(description)?.[1];
  if (choices) return { enum: choices.split(/\s*[,|]\s*/) };
  const word = value.replace(/[<>]|\.+$/g, '');
  if (/^(n|num|number|count|u?int(32|64)?|integer|lines|levels|depth|jobs|cols|width|port)$/i.test(word))
    return { type: 'integer' };
  if (/^(float(64)?|seconds)$/i.test(word)) return { type: 'number' };
  return /(file(name)?|path|dir(ectory)?|folder)s?$/i.test(word) ? { type: 'path' } : {};
}

/** Returns the first usage line, without the program and its subcommands. */
function usageIn(help: string, words: string[]): string {
  const usage = /^\s*usage:\s*(\S.*(?:\n {6,}[[<A-Z].*)*)/im.exec(help)?.[1] ?? '';
  return usage.split(/\s+/).slice(words.length).join(' ');
}

function positionalsIn(usage: string): [string, Fields][] {
  const rest = usage
    .replace(/<[\w ]+>/g, (name) => name.replaceAll(' ', '_'))
    // Remove options whose values have deeply nested brackets first, because those brackets are not always balanced.
    .replace(/\[-\w \w+\[\S*\](?= |$)/g, ' ')
    .replace(/\[-(?:[^[\]]|\[[^[\]]*\])*\](\.\.\.)?|\{[^}]*\}/g, ' ');
  const found = [...rest.matchAll(/(?<![\w-]|-\w+ )(\[*)<?([A-Za-z][\w-]*)>?([\] ]*\.\.\.)?/g)];
  const named = found.map(([whole, optional, name = '', many], at) => {
    // argparse writes a list as "x [x ...]".
    const repeats = many !== undefined || found[at + 1]?.[2] === name;
    return {
      whole,
      name,
      required: !optional && !/^\]/.test(rest.slice((found[at]?.index ?? 0) + whole.length)),
      repeats,
    };
  });
  return named
    .filter(
      ({ name }, at) =>
        !/^(options?|flags?|opts|or)$/i.test(name) && named.findIndex((each) => each.name === name) === at,
    )
    .map(({ name, required, repeats }) => {
      const rules = rulesFor(name);
      return [
        name.toLowerCase(),
        { ...(repeats ? { type: 'array', items: rules.type } : rules), required: required || undefined },
      ];
    });
}

/** Matches a choice of modes at the start of a usage line, as in `tar c|x|t`. */
const MODES = /^\w+(?:\|\w+)+(?= |$)/;
/**
 * Matches the expression in a usage line such as `find [-L] [path...] [expression]`. The options form that expression,
 * so they must come after the paths.
 */
const EXPRESSION = /(?<=\[path\]?\.\.\.\]?(?: \[options\])?) \[(?:expression|actions)\]$/i;

/**
 * Drafts a tool for the command `argv` from its help text. Options that seem to run other programs are left out of the
 * tool, and returned in `skippedOptions`.
 */
export function toolFromHelp(
  words: string[],
  help: string,
): { name: string; tool: Fields; leftOut: string[] } {
  // Keep the first mention of each option, because an example later in the text may repeat it.
  const nameOf = ({ flag }: HelpOption) => flag.replace(/=$/, '');
  const options = optionsIn(help).filter(
    (each, at, all) => all.findIndex((other) => nameOf(other) === nameOf(each)) === at,
  );
  const risky = options.filter(
    ({ flag, value }) =>
      value && [value, flag.replace(/^-+|=$/g, '')].some((each) => RUNS_PROGRAMS.test(each)),
  );
  const params = new Map<string, Fields>();
  for (const { flag, value, description } of options.filter((each) => !risky.includes(each))) {
    const rules = value === undefined ? { type: 'boolean' } : rulesFor(value, description);
    params.set(flag.replace(/^-+|=$/g, '').slice(0, 64), {
      ...rules,
      flag,
      description: description.slice(0, 300) || undefined,
    });
  }
  const usage = usageIn(help, words);
  const [modes, hasExpression] = [MODES.exec(usage)?.[0], EXPRESSION.test(usage)];
  // Parameters that `run` does not name are appended to it, options first. Those listed here must come before them.
  const leading: string[] = [];
  const addPositional = (wanted: string, rules: Fields, leads: boolean) => {
    const name = params.has(wanted) ? `${wanted}_argument` : wanted;
    params.set(name, rules);
    if (leads) leading.push(name);
  };
  if (modes) addPositional('mode', { enum: modes.split('|'), required: true }, true);
  if (hasExpression)
    leading.push(
      ...(usage.match(/(?<=\[-[A-Z]*)[A-Z](?=[A-Z]*\])/g) ?? []).filter((letter) => params.has(letter)),
    );
  for (const [name, rules] of positionalsIn(usage.replace(MODES, '').replace(EXPRESSION, '')))
    addPositional(name, rules, hasExpression);
  const [program = '', ...subcommands] = words;
  const name =
    [posix.basename(program).replace(/\.\w+$/, ''), ...subcommands]
      .join('_')
      .replace(/[^\w.-]+/g, '_')
      .replace(/^[\W_]+/, '') || 'tool';
  const summary = help
    .split('\n')
    .find((line) => /^[A-Za-z].*\w \w/.test(line) && !/^(usage|or|busybox v)|:$/i.test(line));
  const tool = {
    description: summary?.trim() ?? `Run ${words.join(' ')}.`,
    run: [...words, ...leading.map((each) => `{{${each}}}`)],
    params: Object.fromEntries(params),
  };
  return { name, tool, leftOut: risky.map(nameOf) };
}
