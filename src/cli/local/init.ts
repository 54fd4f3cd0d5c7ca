import { existsSync, readdirSync, rmdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { NO_PROGRESS } from '../../calls/tool.ts';
import { WarroomError } from '../../errors.ts';
import { escapePlaceholders } from '../../importers/policy-draft.ts';
import { renderPolicy } from '../../importers/render-policy.ts';
import { quoteShellWord } from '../../importers/shell-script.ts';
import { draftToolFromHelp } from '../../local/init/tool-from-help.ts';
import { PROJECT_POLICY_FILE } from '../../local/policy-access.ts';
import { createStarterPolicy } from '../../local/init/starter-policy.ts';
import { resolvePackageFile } from '../../package.ts';
import { loadPolicyFromBytes } from '../../policy/load-policy.ts';
import { openLocalRoom, resolveProjectRoot } from '../../app/local-room.ts';
import { UsageError } from '../options.ts';

export interface InitOptions {
  workspace: string;
  force?: boolean;
  fromHelp?: boolean;
  image?: string;
}

/** Runs `warroom init`. `positionals` is the project's directory or, with `--from-help`, the program's argv. */
export async function runInitCommand(positionals: string[], options: InitOptions): Promise<void> {
  if (options.fromHelp && positionals.length === 0)
    throw new UsageError('Name the program: warroom init --from-help -- PROGRAM');
  if (!options.fromHelp && positionals.length > 1)
    throw new UsageError('init takes one directory. For a program, add --from-help.');
  if (options.fromHelp)
    await draftPolicyFromHelp(resolveProjectRoot(options.workspace), positionals, options.image);
  else await writeStarterPolicy(resolveProjectRoot(positionals[0] ?? options.workspace), options);
}

async function writeStarterPolicy(root: string, { force, image }: InitOptions): Promise<void> {
  const file = join(root, PROJECT_POLICY_FILE);
  // While an editor is connected, "warroom stdio" keeps an empty directory here as a placeholder for the policy.
  if (statSync(file, { throwIfNoEntry: false })?.isDirectory() && readdirSync(file).length === 0)
    rmdirSync(file);
  if (existsSync(file) && !force)
    throw new WarroomError('invalid_settings', `${file} exists. --force replaces it.`);
  const { policy, detected, skippedTasks } = createStarterPolicy(root, image);
  const text = renderPolicy(policy, 'What agents may run in this project. "warroom check" finds mistakes.');
  await loadPolicyFromBytes(file, Buffer.from(text), {});
  writeFileSync(file, text);
  console.error(
    `Wrote ${file}, for ${detected.join(', ') || 'git and files: no kind of project was recognised'}.`,
  );

  if (skippedTasks.length > 0)
    console.error(`Left out, because they seem to serve, install or publish: ${skippedTasks.join(', ')}.`);

  const [command, ...args] = [
    process.execPath,
    resolvePackageFile('dist/warroom.js'),
    'stdio',
    '--workspace',
    root,
  ];
  const formatEditorConfig = (key: string, server: object) =>
    JSON.stringify({ [key]: { warroom: server } }, null, 2);
  console.log(
    [
      'For Claude Code:',
      `  claude mcp add warroom -- ${[command, ...args].map(quoteShellWord).join(' ')}`,
      'For Cursor, in .cursor/mcp.json:',
      formatEditorConfig('mcpServers', { command, args }),
      'For VS Code, in .vscode/mcp.json:',
      formatEditorConfig('servers', { type: 'stdio', command, args }),
    ].join('\n\n'),
  );
}

/**
 * Prints a draft policy with one tool, derived from the program's `--help`. The program runs in an ordinary room, with
 * the project mounted read-only.
 */
async function draftPolicyFromHelp(root: string, argv: string[], image: string | undefined): Promise<void> {
  // For a git subcommand, --help opens the man page.
  const helpFlag = argv[0] === 'git' && argv.length > 1 ? '-h' : '--help';
  const help = {
    description: 'Help.',
    run: [...argv.map(escapePlaceholders), helpFlag],
    timeout: '1m',
    wait: '1h',
    maxOutput: '1Mi',
  };
  const sandboxes = { default: { image, warm: 0, workspace: 'read-only' } };
  const helpPolicy = { version: 1, sandboxes, tools: { help }, roles: { default: { tools: ['help'] } } };
  const { base } = (await loadPolicyFromBytes('--image', Buffer.from(JSON.stringify(helpPolicy)), {}))
    .policies;
  const [role] = base.roles.values();
  if (!role) throw new Error('The generated policy has no role.');
  const room = await openLocalRoom(root, base, role, []);
  const context = { signal: new AbortController().signal, progress: NO_PROGRESS };
  const { data } = await room.core.dispatcher
    .call(room.caller, 'help', {}, context)
    .finally(() => room.close());

  const hint = data.code === 'command_not_found' ? ' Name an image that has it with --image.' : '';
  if (typeof data.exitCode !== 'number')
    throw new WarroomError('not_found', `${data.message ?? data.status}${hint}`);
  const { name, tool, skippedOptions } = draftToolFromHelp(
    argv.map(escapePlaceholders),
    `${String(data.stdout)}\n${String(data.stderr)}`,
  );
  if (Object.keys(Object(tool.params) as object).length === 0)
    throw new WarroomError(
      'not_found',
      `"${argv.join(' ')} --help" shows no options. It printed: ${`${String(data.stdout)}${String(data.stderr)}`.trim().slice(0, 300)}`,
    );
  const notes =
    skippedOptions.length > 0
      ? [
          {
            about: name,
            text: `Left out, since they seem to run other programs: ${skippedOptions.join(', ')}.`,
          },
        ]
      : [];
  for (const { text } of notes) console.error(text);
  const policy = {
    version: 1,
    include: ['warroom:recommended'],
    sandboxes: { default: { image } },
    tools: { [name]: tool },
    roles: { default: { tools: [name] } },
  };
  process.stdout.write(
    renderPolicy(
      policy,
      'A draft from the program’s help. Check each type, and remove what an agent should not have.',
      notes,
    ),
  );
}
