import { z } from 'zod';
import { WarroomError } from '../../errors.ts';
import { didYouMean } from '../../util/message-text.ts';
import { isRecord } from '../../util/json-values.ts';
import {
  type PolicyDraft,
  type ConfigMapping,
  type ImportFormat,
  escapePlaceholders,
  NO_TIMEOUT_NOTE,
} from '../policy-draft.ts';
import { quoteShellWord } from '../shell-script.ts';

const ARGS_PARAMETER = {
  type: 'array',
  allowDash: true,
  description: 'Extra arguments. Each item is one argument.',
};
const USES_PYTHON = /(^|[|&;]\s*)(python|pip|pytest|uvicorn|flask|poetry|django-admin)/;
const ACTIVATE_VENV =
  'for venv in .venv venv; do if [ -f $venv/bin/activate ]; then . $venv/bin/activate; break; fi; done\n';

const projectsSchema = z.record(z.string(), z.record(z.string(), z.string()));
const commandMapSchema = z.object({ base: z.record(z.string(), z.object({ linux: z.string().optional() })) });

/**
 * Returns a function that replaces each program name in a command line with its Linux equivalent. The names come from
 * `command-map.json` next to the file, or else from a default for Python.
 */
function createTranslator(draft: PolicyDraft, file: string): (command: string) => string {
  const commandMap = commandMapSchema.safeParse(draft.readSiblingFile(file, 'command-map.json')).data?.base;
  const translations = new Map(
    Object.entries(commandMap ?? { python: { linux: 'python3' }, pip: { linux: 'pip3' } }),
  );
  return (command) =>
    command
      .trim()
      .replace(
        /'[^']*'|"(?:[^"\\]|\\.)*"|(^|[|&;]\s*)([\w.-]+)(?=\s|$)/g,
        (match, separator?: string, program?: string) =>
          program === undefined ? match : `${separator}${translations.get(program)?.linux ?? program}`,
      );
}

/** Matches a command that would be a syntax error if an argument followed it. */
const TAKES_NO_ARGS = /(^|[|&;]\s*)\(.*\)$|[;\n]\s*(done|fi|esac|\})$|[;&]$/s;
const buildScript = (command: string) =>
  `${USES_PYTHON.test(command) ? ACTIVATE_VENV : ''}${command}${TAKES_NO_ARGS.test(command) ? '' : ' "$@"'}`;
const buildShellArgv = (script: string) => ['/bin/sh', '-c', escapePlaceholders(script), 'sh', '{{args}}'];

function convertCommand(command: string): ConfigMapping {
  const canRunWithoutShell = /^[\w@%+:,./-]+( +[\w@%+=:,./-]+)*$/.test(command) && !USES_PYTHON.test(command);
  return {
    description: `Run: ${command}`,
    run: canRunWithoutShell ? [...command.split(/ +/), '{{args}}'] : buildShellArgv(buildScript(command)),
    params: { args: ARGS_PARAMETER },
  };
}

/**
 * Builds the `executeCommand` tool, which selects a command by project and key. Each command is wrapped in `eval`, so
 * that a syntax error in one does not break the others.
 */
function buildExecuteCommandTool(projects: [string, [string, string][]][]): ConfigMapping {
  const ordered = projects.toSorted(([a], [b]) => Number(a === 'default') - Number(b === 'default'));
  const cases = ordered.flatMap(([project, commands]) =>
    commands.map(
      ([key, command]) =>
        `${project === 'default' ? '*' : quoteShellWord(project)}/${quoteShellWord(key)})\neval ${quoteShellWord(buildScript(command))}\n;;`,
    ),
  );
  const defaultCase = '*) echo "The project has no such command." >&2; exit 2 ;;';
  return {
    description: `Run a project’s command. The projects are: ${projects.map(([name]) => name).join(', ')}.`,
    run: buildShellArgv(['case "$PROJECT/$KEY" in', ...cases, defaultCase, 'esac'].join('\n')),
    params: {
      projectName: { required: true },
      commandKey: {
        required: true,
        enum: [...new Set(projects.flatMap(([, commands]) => commands.map(([key]) => key)))],
      },
      args: ARGS_PARAMETER,
    },
    env: { PROJECT: '{{projectName}}', KEY: '{{commandKey}}' },
  };
}

export const smartShellFormat: ImportFormat = {
  name: 'smart-shell',
  recognises: (config) => Object.values(config).some(isRecord) && projectsSchema.safeParse(config).success,
  convert(config, draft, file) {
    const projects = projectsSchema.safeParse(config).data;
    if (!projects)
      throw new WarroomError(
        'invalid_policy',
        `${file} should map each project to its commands, as project-commands.json does.`,
      );
    const { project = 'default' } = draft.options;
    if (project !== 'default' && !Object.hasOwn(projects, project))
      throw new WarroomError(
        'invalid_policy',
        `${file} has no project "${project}".${didYouMean(project, Object.keys(projects))}`,
      );
    const translate = createTranslator(draft, file);
    const translateAll = (commands: Record<string, string>) =>
      Object.entries(commands).map(([key, command]): [string, string] => [key, translate(command)]);

    draft.addEntry(
      'tools',
      'executeCommand',
      buildExecuteCommandTool(
        Object.entries(projects).map(([name, commands]) => [name, translateAll(commands)]),
      ),
    );
    for (const [key, command] of translateAll({ ...projects.default, ...projects[project] }))
      draft.addEntry('tools', key, convertCommand(command));
    draft.addNote(
      undefined,
      `The commands of "${project}" are also imported as separate tools. To choose another project, pass --project.`,
    );
    for (const [key, command] of Object.values(projects).flatMap(translateAll))
      if (TAKES_NO_ARGS.test(command))
        draft.addNote(
          key,
          'Its command cannot be followed by arguments, so it receives "args" only if it uses "$@".',
        );
    draft.addNote('executeCommand', 'It takes no "options", and $ in its args is no longer expanded.');
    draft.addNote(
      undefined,
      'getProjectCommands, setProjectCommand, removeProjectCommand and translateCommand are left out: an agent cannot change a policy.',
    );
    draft.addNote(undefined, NO_TIMEOUT_NOTE);
  },
};
