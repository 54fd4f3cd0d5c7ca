/** Declares the CLI's commands and flags. To keep startup fast, a command's code is imported only when it runs. */
import { type Command, Option } from 'commander';
import type { ServeOptions } from '../app/settings.ts';
import { STATUSES } from '../calls/statuses.ts';
import type { AuditOptions } from './admin/audit.ts';
import type { CallOptions } from './client/call.ts';
import {
  createArgsOption,
  parseCountArg,
  parseDurationArg,
  parseListArg,
  parseNameArg,
  createDataOption,
  createEnvOption,
  createSigningKeyOption,
  createTokenOption,
  createUrlOption,
  createVaultKeyOption,
} from './options.ts';
import { registerLocalCommands } from './local/register-local-commands.ts';
import { registerPolicyCommands } from './policy/register-policy-commands.ts';
import type { GatewayClientOptions } from './client/gateway-client.ts';
import type { SecretOptions } from './admin/secret-commands.ts';
import type { SendOptions } from './client/send.ts';
import { addServeOptions, validateServeOptions } from './serve/serve-options.ts';
import { registerStoreCommands } from './store/register-store-commands.ts';
import type { TokenOptions } from './admin/token.ts';

export function registerCommands(program: Command): void {
  addServeOptions(program.command('serve').description('run the gateway')).action(
    async (options: ServeOptions) => {
      const checkedOptions = validateServeOptions(options);
      await (await import('./serve/serve.ts')).serve(checkedOptions);
    },
  );

  addServeOptions(
    program
      .command('doctor')
      .description('check that serve can run with these flags, and say how to fix problems'),
  ).action(async (options: ServeOptions) =>
    (await import('./serve/doctor.ts')).doctor(validateServeOptions(options)),
  );

  program
    .command('token')
    .description('print a token, signed with the key in the data directory')
    .requiredOption('--tenant <name>', 'the tenant; with --admin, a comma-separated list or *')
    .option('--role <name>', 'the role', parseNameArg)
    .option('--room <names...>', 'the rooms, by name or glob', parseListArg)
    .option('--subject <name>', 'who it is for, as the audit log shows it')
    .addOption(
      new Option('--ttl <duration>', 'how long it is valid')
        .argParser(parseDurationArg)
        .default(3_600_000, '1h'),
    )
    .addOption(
      new Option('--admin', 'create an operator’s token, for the admin API only').conflicts(['role', 'room']),
    )
    .addOption(createDataOption())
    .addOption(createSigningKeyOption())
    .action(async (options: TokenOptions) => (await import('./admin/token.ts')).runTokenCommand(options));

  program
    .command('call <tool>')
    .description('call one tool, stream its output, and exit with its command’s exit code')
    .addOption(createArgsOption())
    .addOption(createUrlOption())
    .addOption(createTokenOption())
    .option('--room <name>', 'the room, if neither the URL nor the token names one', parseNameArg)
    .action(async (tool: string, options: CallOptions) =>
      (await import('./client/call.ts')).runCallCommand(tool, options),
    );

  program
    .command('send [text]')
    .description('post to a room’s channel, from standard input unless the text is given')
    .addOption(createUrlOption())
    .addOption(createTokenOption())
    .option('--room <name>', 'the room, if neither the URL nor the token names one', parseNameArg)
    .option('--to <name>', 'the role or subject to address the message to')
    .option('--type <type>', 'the message type, such as task or question')
    .action(async (text: string | undefined, options: SendOptions) =>
      (await import('./client/send.ts')).runSendCommand(text, options),
    );

  registerPolicyCommands(program);
  registerLocalCommands(program);

  program
    .command('audit')
    .description('print audit records as JSON lines, oldest first')
    .option('--tenant <name>', 'only records of this tenant')
    .option('--room <name>', 'only records of this room')
    .option('--subject <name>', 'only records of this subject')
    .option('--tool <name>', 'only records of this tool')
    .addOption(new Option('--status <status>', 'only records with this status').choices(STATUSES))
    .option('--text <text>', 'only records that contain this text')
    .option('--since <when>', 'only records since this time: 15m, 2d or 2026-01-31T09:00Z')
    .option(
      '-n, --limit <count>',
      'only the last <count> records (default: all, or 10 with --follow)',
      parseCountArg,
    )
    .option('-f, --follow', 'keep printing new records')
    .addOption(createDataOption())
    .addOption(createEnvOption('--database <url>', 'the store, if serve was started with --database'))
    .option('--url <url>', 'read from this gateway instead of the store')
    .addOption(createEnvOption('--token <jwt>', 'an operator’s token, required with --url'))
    .action(async (options: AuditOptions) => (await import('./admin/audit.ts')).runAuditCommand(options));

  registerSecretCommands(program.command('secret').description('manage tenants’ secrets in the vault'));
  registerStoreCommands(program.command('store').description('move a SQLite store to PostgreSQL'));
  registerRoomCommands(
    program.command('rooms').description('list, show, copy and remove rooms and their files'),
  );
  registerSpaceCommands(
    program.command('spaces').description('list and delete spaces, with an operator’s token'),
  );

  const image = program.command('image').description('build container images');
  image
    .command('build [sandboxes...]')
    .description('build the images of sandboxes that declare packages, and print their names')
    .addOption(createEnvOption('--policy <path>', 'a policy file or directory (default: policy.yaml)'))
    .action(async (names: string[], options: { policy?: string }) =>
      (await import('./admin/engine-commands.ts')).runImageBuildCommand(names, options),
    );
  image
    .command('base')
    .description('build the base image if the engine lacks it, and print its name')
    .action(async () => (await import('./admin/engine-commands.ts')).runImageBaseCommand());

  program
    .command('engine')
    .description('show the Docker engine that Warroom would use')
    .action(async () => (await import('./admin/engine-commands.ts')).runEngineCommand());
}

function registerSecretCommands(secret: Command): void {
  const addSubcommand = (usage: string, description: string) =>
    secret
      .command(usage)
      .description(description)
      .addOption(createDataOption())
      .addOption(createEnvOption('--database <url>', 'the store, if serve was started with --database'))
      .addOption(createVaultKeyOption());
  const loadModule = () => import('./admin/secret-commands.ts');

  addSubcommand(
    'set <name> [value]',
    'set a secret, such as github/token; the value defaults to standard input',
  )
    .requiredOption('--tenant <name>', 'the tenant that owns the secret', parseNameArg)
    .action(async (name: string, value: string | undefined, options: SecretOptions) =>
      (await loadModule()).runSecretSetCommand(name, value, options),
    );
  addSubcommand('ls', 'list the names of secrets')
    .option('--tenant <name>', 'only secrets of this tenant', parseNameArg)
    .action(async (options: SecretOptions) => (await loadModule()).runSecretListCommand(options));
  addSubcommand('rm <name>', 'remove a secret')
    .requiredOption('--tenant <name>', 'the tenant that owns the secret', parseNameArg)
    .action(async (name: string, options: SecretOptions) =>
      (await loadModule()).runSecretRemoveCommand(name, options),
    );
  addSubcommand('rotate', 'encrypt every secret with a new key, and delete the old keys')
    .option('--keep-key', 'leave the key file unchanged, and encrypt with its first key')
    .action(async (options: SecretOptions) => (await loadModule()).runSecretRotateCommand(options));
}

function registerSpaceCommands(spaces: Command): void {
  const addSubcommand = (usage: string, description: string) =>
    spaces
      .command(usage)
      .description(description)
      .addOption(createUrlOption())
      .addOption(createTokenOption());

  addSubcommand('ls', 'list spaces, with their owners and the rooms that mount them')
    .option('--tenant <name>', 'only spaces of this tenant', parseNameArg)
    .option('--json', 'print JSON')
    .action(async (options: GatewayClientOptions) =>
      (await import('./client/space-commands.ts')).runSpacesListCommand(options),
    );
  addSubcommand('rm <id>', 'delete a space with its files').action(
    async (id: string, options: GatewayClientOptions) =>
      (await import('./client/space-commands.ts')).runSpacesRemoveCommand(id, options),
  );
}

function registerRoomCommands(rooms: Command): void {
  const addSubcommand = (usage: string, description: string) =>
    rooms
      .command(usage)
      .description(description)
      .addOption(createUrlOption())
      .addOption(createTokenOption())
      .option('--tenant <name>', 'the rooms’ tenant, when using an operator’s token', parseNameArg);
  type Options = GatewayClientOptions & { json?: boolean; recursive?: boolean; keepFiles?: boolean };

  addSubcommand('ls [place]', 'list the token’s rooms, or the files at ROOM or ROOM:PATH')
    .option('-r, --recursive', 'list subdirectories too')
    .option('--json', 'print JSON')
    .action(async (target: string | undefined, options: Options) =>
      (await import('./client/room-commands.ts')).runRoomsListCommand(target, options),
    );
  addSubcommand('show <room>', 'print a room’s state and limits as JSON').action(
    async (room: string, options: Options) =>
      (await import('./client/room-commands.ts')).runRoomsShowCommand(room, options),
  );
  addSubcommand('cp <from> <to>', 'copy a file or a directory; one side is ROOM:PATH')
    .option('-r, --recursive', 'has no effect: directories are always copied recursively')
    .action(async (from: string, to: string, options: Options) =>
      (await import('./client/copy.ts')).copy(from, to, options),
    );
  addSubcommand('rm <place>', 'delete a ROOM with its files, or one ROOM:PATH')
    .option('-r, --recursive', 'delete a directory and its contents')
    .option('--keep-files', 'remove only the room’s containers')
    .action(async (target: string, options: Options) =>
      (await import('./client/room-commands.ts')).runRoomsRemoveCommand(target, options),
    );
}
