// Sample configurations for the tests of `warroom import`.

/** An argument that creates the file `pwned` if a shell interprets it. */
const SHELL_INJECTION = `a  b'; touch pwned; echo "$(touch pwned)" \`touch pwned\``;
const formatArgv = (...argv) => argv.map((arg) => `<${arg}>`).join('');

/** The `./show` program that the samples run. It prints each of its arguments in angle brackets. */
export const SHOW_SCRIPT = '#!/bin/sh\nfor word; do printf "<%s>" "$word"; done\n';

/**
 * One sample for each format that `warroom import` reads. `calls` lists `[tool, arguments, expected stdout]` for the
 * imported tools, and `notes` lists text that the importer's notes must contain.
 */
export const IMPORT_SAMPLES = {
  'hooks-mcp': {
    file: 'hooks_mcp.yaml',
    config: {
      server_name: 'Mine',
      prompts: [{ name: 'guide.md', description: 'x', 'prompt-file': 'docs/guide.md' }],
      actions: [
        {
          name: 'test',
          description: 'x',
          command: "./show $T $TEST --k=$T$T '${T}' $OTHER | {{end}}",
          parameters: [
            { name: 'T', type: 'insecure_string' },
            { name: 'TEST', type: 'project_file_path', default: './docs' },
          ],
        },
        {
          name: 'piped',
          description: 'x',
          command: `sh -c './show "$T" '"'"'x$T'"'"' | cat'`,
          parameters: [{ name: 'T', type: 'insecure_string' }],
        },
        {
          name: 'deploy',
          description: 'x',
          command: '../show --key=$KEY $UNSET',
          run_path: 'docs',
          parameters: [
            { name: 'KEY', type: 'required_env_var' },
            { name: 'UNSET', type: 'optional_env_var' },
          ],
        },
      ],
    },
    calls: [
      ['test', { T: '-a b' }, formatArgv('-a b', './docs', '--k=-a b-a b', '${T}', '$OTHER', '|', '{{end}}')],
      ['piped', { T: SHELL_INJECTION }, formatArgv(SHELL_INJECTION, `x${SHELL_INJECTION}`)],
      ['deploy', {}, formatArgv('--key=s e', '$UNSET')],
    ],
    notes: ['server_name', 'copy of docs/guide.md'],
  },
  ahma: {
    file: 'tool.json',
    config: {
      name: 'my',
      description: 'x',
      command: './show base',
      availability_check: { command: 'x' },
      subcommand: [
        {
          name: 'build',
          positional_args_first: true,
          positional_args: [{ name: 'path', type: 'string', format: 'path' }],
          options: [
            { name: 'all', alias: 'a', type: 'bool' },
            { name: 'jobs', alias: 'j', type: 'int' },
            { name: '-name', type: 'string' },
            { name: 'skip', type: 'array' },
          ],
        },
        { name: 'deep', subcommand: [{ name: 'run', options: [{ name: 'fast', type: 'boolean' }] }] },
        {
          name: 'both',
          sequence: [
            { tool: 'my', subcommand: 'build', args: { jobs: 2, all: true } },
            { tool: 'my', subcommand: 'deep_run', args: {} },
          ],
        },
        { name: 'off', enabled: false },
      ],
    },
    calls: [
      [
        'my_build',
        { path: 'docs', all: true, jobs: 2, '-name': '', skip: ['a', 'b'], args: ['-x'] },
        formatArgv('base', 'build', '/workspace/docs', '-a', '--jobs', '2', '--skip', 'a b', '-x'),
      ],
      ['my_deep_run', { fast: false }, formatArgv('base', 'deep', 'run')],
      ['my_both', {}, formatArgv('base', 'build', '--jobs', '2', '-a', 'base', 'deep', 'run')],
    ],
    notes: ['my_off: Not imported', 'availability'],
  },
  'cli-mcp-mapper': {
    file: 'commands.json',
    config: {
      commands: {
        copy: {
          description: 'x',
          command: './show',
          baseArgs: ['--', 'a b'],
          parameters: {
            color: { type: 'boolean', argName: '--color', argValue: 'always' },
            to: { type: 'string', position: 5, argName: '--ignored' },
            from: { type: 'string', position: 1 },
            count: { type: 'number', argName: '-n', default: 3, unit: 'x' },
          },
        },
      },
    },
    calls: [
      [
        'copy',
        { to: SHELL_INJECTION, from: '-f', color: true },
        formatArgv('--', 'a b', '-f', SHELL_INJECTION, '--color', 'always'),
      ],
    ],
    notes: ['default of count', 'no counterpart: unit'],
  },
  'mcp-cli-wrapper': {
    file: 'config.json',
    flags: ['--program', './show'],
    config: {
      tools: [
        {
          name: 'remote_add',
          description: 'x',
          subcommand: 'remote add',
          parameters: [
            { name: 'name', type: 'string', required: true },
            { name: 'fetch', type: 'boolean', flag: '-f' },
            { name: 'url', type: 'string' },
          ],
        },
      ],
    },
    calls: [
      ['remote_add', { url: 'u', fetch: true, name: 'n' }, formatArgv('remote', 'add', 'n', '-f', 'u')],
    ],
    notes: ['timeout'],
  },
  'mcp-this': {
    file: 'tools.yaml',
    config: {
      tools: {
        'say-it': {
          description: 'x',
          execution: {
            command: `./show '<<text>>'\n  "[<<text>>]" <<words>> <<absent>> "$(./show "<<absent>>")" '<<gone>>'`,
          },
          parameters: { text: { required: 'yes' }, words: {}, absent: null },
        },
      },
      prompts: { hello: { template: '{{#if who}}Hi {{who}}{{/if}}', arguments: { who: {} } } },
    },
    calls: [
      [
        'say-it',
        { text: SHELL_INJECTION, words: '-a $(b);c' },
        formatArgv(SHELL_INJECTION, `[${SHELL_INJECTION}]`, '-a', '$(b);c', '<>', ''),
      ],
    ],
    notes: ['still split'],
  },
  mycommandmcp: {
    file: 'mycommand-tools.yaml',
    config: {
      external_configs: ['more.yaml', 'https://127.0.0.1:1/more.yaml'],
      resources: [{ name: 'guide', description: 'x', path: 'docs/guide.md' }],
      tools: [
        {
          name: 'list',
          description: 'x',
          command: './show',
          path: '~/',
          accepts_args: true,
          accept_input: false,
          default_args: '-l "a b"',
        },
        {
          name: 'fixed',
          description: 'x',
          command: './show',
          path: '.',
          accepts_args: false,
          accept_input: false,
          default_args: 'x',
        },
      ],
    },
    calls: [
      ['list', { args: ' -x  $y' }, formatArgv('-l', '"a', 'b"', '-x', '$y')],
      ['fixed', {}, ''],
      ['copy', { input: 'text' }, 'text'],
    ],
    notes: ['ran in ~/', 'fetches nothing', 'default_args'],
  },
  exocommand: {
    file: '.exocommand',
    config: {
      port: 5555,
      build: { description: 'x', command: 'ls\n../show "{{a}}" $((1 + 1))', cwd: './docs' },
    },
    calls: [['build', {}, `guide.md\n${formatArgv('{{a}}', '2')}`]],
    notes: ['--port'],
  },
  'smart-shell': {
    file: 'project-commands.json',
    config: {
      default: {
        install: './show default',
        run: './show run | cat && ./show',
        grouped: '(cd . && ./show in)',
      },
      'my app': { install: './show own' },
    },
    calls: [
      ['install', { args: [SHELL_INJECTION] }, formatArgv('default', SHELL_INJECTION)],
      ['grouped', {}, formatArgv('in')],
      [
        'executeCommand',
        { projectName: 'my app', commandKey: 'install', args: ['-q'] },
        formatArgv('own', '-q'),
      ],
      [
        'executeCommand',
        { projectName: 'my app', commandKey: 'run', args: [SHELL_INJECTION] },
        formatArgv('run', SHELL_INJECTION),
      ],
    ],
    notes: ['setProjectCommand'],
  },
};

/** The other files that the samples refer to. */
export const REFERENCED_FILES = {
  'docs/guide.md': 'Be kind.',
  'more.yaml': {
    tools: [
      { name: 'copy', description: 'x', command: 'cat', path: '.', accepts_args: false, accept_input: true },
    ],
  },
};
