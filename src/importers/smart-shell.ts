import { z } from 'zod';
import { WarroomError } from '../errors.ts';
import { didYouMean } from '../util/message-text.ts';
import { isRecord } from '../util/json-values.ts';
import { type Draft, type Fields, type Format, literal, NO_TIMEOUT } from './draft.ts';
import { shellQuoted } from './shell-text.ts';

const ARGS = { type: 'array', allowDash: true, description: 'Extra arguments. Each item is one argument.' };
const USES_PYTHON = /(^|[|&;]\s*)(python|pip|pytest|uvicorn|flask|poetry|django-admin)/;
const ACTIVATE =
  'for venv in .venv venv; do if [ -f $venv/bin/activate ]; then . $venv/bin/activate; break; fi; done\n';

const projectsSchema = z.record(z.string(), z.record(z.string(), z.string()));
const mapSchema = z.object({ base: z.record(z.string(), z.object({ linux: z.string().optional() })) });

/**
 * Returns a function that replaces each program name in a command line with its Linux equivalent. The names come from
 * `command-map.json` next to the file, or else from a default for Python.
 */
function translator(draft: Draft, file: string): (command: string) => string {
  const own = mapSchema.safeParse(draft.sibling(file, 'command-map.json')).data?.base;
  const words = new Map(Object.entries(own ?? { python: { linux: 'python3' }, pip: { linux: 'pip3' } }));
  return (command) =>
    command
      .trim()
      .replace(
        /'[^']*'|"(?:[^"\\]|\\.)*"|(^|[|&;]\s*)([\w.-]+)(?=\s|$)/g,
        (whole, lead?: string, first?: string) =>
          first === undefined ? whole : `${lead}${words.get(first)?.linux ?? first}`,
      );
}

/** Matches a command that would be a syntax error if an argument followed it. */
const TAKES_NO_ARGS = /(^|[|&;]\s*)\(.*\)$|[;\n]\s*(done|fi|esac|\})$|[;&]$/s;
const scriptOf = (command: string) =>
  `${USES_PYTHON.test(command) ? ACTIVATE : ''}${command}${TAKES_NO_ARGS.test(command) ? '' : ' "$@"'}`;
const viaShell = (script: string) => ['/bin/sh', '-c', literal(script), 'sh', '{{args}}'];

function toolOf(command: string): Fields {
  const isPlain = /^[\w@%+:,./-]+( +[\w@%+=:,./-]+)*$/.test(command) && !USES_PYTHON.test(command);
  return {
    description: `Run: ${command}`,
    run: isPlain ? [...command.split(/ +/), '{{args}}'] : viaShell(scriptOf(command)),
    params: { args: ARGS },
  };
}

/**
 * Builds the `executeCommand` tool, which selects a command by project and key. Each command is wrapped in `eval`, so
 * that a syntax error in one does not break the others.
 */
function dispatcherOf(projects: [string, [string, string][]][]): Fields {
  const ordered = projects.toSorted(([a], [b]) => Number(a === 'default') - Number(b === 'default'));
  const cases = ordered.flatMap(([project, commands]) =>
    commands.map(
      ([key, command]) =>
        `${project === 'default' ? '*' : shellQuoted(project)}/${shellQuoted(key)})\neval ${shellQuoted(scriptOf(command))}\n;;`,
    ),
  );
  const otherwise = '*) echo "The project has no such command." >&2; exit 2 ;;';
  return {
    description: `Run a project’s command. The projects are: ${projects.map(([name]) => name).join(', ')}.`,
    run: viaShell(['case "$PROJECT/$KEY" in', ...cases, otherwise, 'esac'].join('\n')),
    params: {
      projectName: { required: true },
      commandKey: {
        required: true,
        enum: [...new Set(projects.flatMap(([, commands]) => commands.map(([key]) => key)))],
      },
      args: ARGS,
    },
    env: { PROJECT: '{{projectName}}', KEY: '{{commandKey}}' },
  };
}

export const smartShell: Format = {
  name: 'smart-shell',
  recognises: (config) => Object.values(config).some(isRecord) && projectsSchema.safeParse(config).success,
  convert(config, draft, file) {
    const written = projectsSchema.safeParse(config).data;
    if (!written)
      throw new WarroomError(
        'invalid_policy',
        `${file} should map each project to its commands, as project-commands.json does.`,
      );
    const { project = 'default' } = draft.options;
    if (project !== 'default' && !Object.hasOwn(written, project))
      throw new WarroomError(
        'invalid_policy',
        `${file} has no project "${project}".${didYouMean(project, Object.keys(written))}`,
      );
    const translate = translator(draft, file);
    const translated = (commands: Record<string, string>) =>
      Object.entries(commands).map(([key, command]): [string, string] => [key, translate(command)]);

    draft.add(
      'tools',
      'executeCommand',
      dispatcherOf(Object.entries(written).map(([name, commands]) => [name, translated(commands)])),
    );
    for (const [key, command] of translated({ ...written.default, ...written[project] }))
      draft.add('tools', key, toolOf(command));
    draft.note(
      undefined,
      `The commands of "${project}" are also imported as separate tools. To choose another project, pass --project.`,
    );
    for (const [key, command] of Object.values(written).flatMap(translated))
      if (TAKES_NO_ARGS.test(command))
        draft.note(
          key,
          'Its command cannot be followed by arguments, so it receives "args" only if it uses "$@".',
        );
    draft.note('executeCommand', 'It takes no "options", and $ in its args is no longer expanded.');
    draft.note(
      undefined,
      'getProjectCommands, setProjectCommand, removeProjectCommand and translateCommand are left out: an agent cannot change a policy.',
    );
    draft.note(undefined, NO_TIMEOUT);
  },
};
