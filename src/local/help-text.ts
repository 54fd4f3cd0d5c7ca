/** Drafts a tool from what a program prints for `--help`. It knows the layouts of GNU, argparse, clap, cobra and busybox. */
import { posix } from 'node:path';

type Fields = Record<string, unknown>;

interface HelpOption {
  flag: string;
  /** What stands for its value, if it takes one. */
  value: string | undefined;
  description: string;
}

const FLAG =
  /(?<![\w-])(--?)(?:\[no-\])?([A-Za-z0-9][\w-]*)(\[?=|[ ]?\[?(?=[<{])| \[?(?=[A-Za-z]))?(?:\[[+-]\])?(\{[^}]*\}|<[^>]*>|[\w:|.-]+)?/g;
const RUNS_PROGRAMS = /command|cmd|prog|exec|script|shell|editor|pager|^pre$|^action$/i;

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
      const [spec = '', ...rest] = line.trim().split(/ {2,}(?!-)|\s+: /);
      entries.push((current = { spec, indent, lines: rest }));
    } else if (current && indent > current.indent) current.lines.push(line.trim());
    else current = undefined;
  }
  return entries.flatMap(({ spec, lines }) => optionOf(spec, lines.join(' ')) ?? []);
}

function rulesFor(value: string, description = ''): Fields {
  const choices =
    /^[<{](.+[,|].+)[>}]$/.exec(value)?.[1] ?? /\[possible values: ([^\]]+)\]/.exec(description)?.[1];
  if (choices) return { enum: choices.split(/\s*[,|]\s*/) };
  const word = value.replace(/[<>]|\.+$/g, '');
  if (/^(n|num|number|count|u?int(32|64)?|integer|lines|depth|jobs|cols|width|port)$/i.test(word))
    return { type: 'integer' };
  if (/^(float(64)?|seconds)$/i.test(word)) return { type: 'number' };
  return /(file(name)?|path|dir(ectory)?|folder)s?$/i.test(word) ? { type: 'path' } : {};
}

function positionalsIn(help: string, words: string[]): [string, Fields][] {
  const usage = /^\s*usage:\s*(\S.*(?:\n {6,}[[<A-Z].*)*)/im.exec(help)?.[1] ?? '';
  const rest = usage
    .split(/\s+/)
    .slice(words.length)
    .join(' ')
    .replace(/<[\w ]+>/g, (name) => name.replaceAll(' ', '_'))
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

/** `leftOut` are the options that seem to run other programs. */
export function toolFromHelp(
  words: string[],
  help: string,
): { name: string; tool: Fields; leftOut: string[] } {
  // An example further down may name an option again.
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
  for (const [name, rules] of positionalsIn(help, words))
    params.set(params.has(name) ? `${name}_argument` : name, rules);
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
    run: words,
    params: Object.fromEntries(params),
  };
  return { name, tool, leftOut: risky.map(nameOf) };
}
