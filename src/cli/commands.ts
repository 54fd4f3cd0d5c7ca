/** Declares the CLI's commands and flags. To keep startup fast, a command's code is imported only when it runs. */
import { type Command, Option } from 'commander';
import type { ServeOptions } from '../app/settings.ts';
import { STATUSES } from '../calls/statuses.ts';
import type { AuditOptions } from './audit.ts';
import type { CallOptions } from './call.ts';
import {
  argumentsOption,
  asCount,
  asDuration,
  asList,
  asName,
  dataOption,
  setting,
  signingKeyOption,
  tokenOption,
  urlOption,
  vaultKeyOption,
} from './options.ts';
import { addLaptopCommands } from './local-command-line.ts';
import { addPolicyCommands } from './policy-command-line.ts';
import type { RemoteOptions } from './remote.ts';
import type { SecretOptions } from './secret.ts';
import type { SendOptions } from './send.ts';
import { addServeOptions, checkServeOptions } from './serve-options.ts';
import { addStoreCommands } from './store-command-line.ts';
import type { TokenOptions } from './token.ts';

export function addCommands(program: Command): void {
  addServeOptions(program.command('serve').description('run the gateway')).action(
    async (options: ServeOptions) => {
      const checked = checkServeOptions(options);
      await (await import('./serve.ts')).serve(checked);
    },
  );

  addServeOptions(
    program
      .command('doctor')
      .description('check that serve can run with these flags, and say how to fix problems'),
  ).action(async (options: ServeOptions) => (await import('./doctor.ts')).doctor(checkServeOptions(options)));

  program
    .command('token')
    .description('print a token, signed with the key in the data directory')
    .requiredOption('--tenant <name>', 'the tenant; with --admin, a comma-separated list or *')
    .option('--role <name>', 'the role', asName)
    .option('--room <names...>', 'the rooms, by name or glob', asList)
    .option('--subject <name>', 'who it is for, as the audit log shows it')
    .addOption(
      new Option('--ttl <duration>', 'how long it is valid').argParser(asDuration).default(3_600_000, '1h'),
    )
    .addOption(
      new Option('--admin', 'create an operator’s token, for the admin API only').conflicts(['role', 'room']),
    )
    .addOption(dataOption())
    .addOption(signingKeyOption())
    .action(async (options: TokenOptions) => (await import('./token.ts')).token(options));

  program
    .command('call <tool>')
    .description('call one tool, stream its output, and exit with its command’s exit code')
    .addOption(argumentsOption())
    .addOption(urlOption())
    .addOption(tokenOption())
    .option('--room <name>', 'the room, if neither the URL nor the token names one', asName)
    .action(async (tool: string, options: CallOptions) => (await import('./call.ts')).call(tool, options));

  program
    .command('send [text]')
    .description('post to a room’s channel, from standard input unless the text is given')
    .addOption(urlOption())
    .addOption(tokenOption())
    .option('--room <name>', 'the room, if neither the URL nor the token names one', asName)
    .option('--to <name>', 'the role or subject to address the message to')
    .option('--type <type>', 'the message type, such as task or question')
    .action(async (text: string | undefined, options: SendOptions) =>
      (await import('./send.ts')).send(text, options),
    );

  addPolicyCommands(program);
  addLaptopCommands(program);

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
      asCount,
    )
    .option('-f, --follow', 'keep printing new records')
    .addOption(dataOption())
    .addOption(setting('--database <url>', 'the store, if serve was started with --database'))
    .option('--url <url>', 'read from this gateway instead of the store')
    .addOption(setting('--token <jwt>', 'an operator’s token, required with --url'))
    .action(async (options: AuditOptions) => (await import('./audit.ts')).audit(options));

  addSecretCommands(program.command('secret').description('manage tenants’ secrets in the vault'));
  addStoreCommands(program.command('store').description('move a SQLite store to PostgreSQL'));
  addRoomCommands(program.command('rooms').description('list, show, copy and remove rooms and their files'));
  addSpaceCommands(program.command('spaces').description('list and delete spaces, with an operator’s token'));

  const image = program.command('image').description('build container images');
  image
    .command('build [sandboxes...]')
    .description('build the images of sandboxes that declare packages, and print their names')
    .addOption(setting('--policy <path>', 'a policy file or directory (default: policy.yaml)'))
    .action(async (names: string[], options: { policy?: string }) =>
      (await import('./engine-commands.ts')).buildSandboxes(names, options),
    );
  image
    .command('base')
    .description('build the base image if the engine lacks it, and print its name')
    .action(async () => (await import('./engine-commands.ts')).buildBase());

  program
    .command('engine')
    .description('show the Docker engine that Warroom would use')
    .action(async () => (await import('./engine-commands.ts')).showEngine());
}

function addSecretCommands(secret: Command): void {
  const command = (usage: string, description: string) =>
    secret
      .command(usage)
      .description(description)
      .addOption(dataOption())
      .addOption(setting('--database <url>', 'the store, if serve was started with --database'))
      .addOption(vaultKeyOption());
  const code = () => import('./secret.ts');

  command('set <name> [value]', 'set a secret, such as github/token; the value defaults to standard input')
    .requiredOption('--tenant <name>', 'the tenant that owns the secret', asName)
    .action(async (name: string, value: string | undefined, options: SecretOptions) =>
      (await code()).setSecret(name, value, options),
    );
  command('ls', 'list the names of secrets')
    .option('--tenant <name>', 'only secrets of this tenant', asName)
    .action(async (options: SecretOptions) => (await code()).listSecrets(options));
  command('rm <name>', 'remove a secret')
    .requiredOption('--tenant <name>', 'the tenant that owns the secret', asName)
    .action(async (name: string, options: SecretOptions) => (await code()).removeSecret(name, options));
  command('rotate', 'encrypt every secret with a new key, and delete the old keys')
    .option('--keep-key', 'leave the key file unchanged, and encrypt with its first key')
    .action(async (options: SecretOptions) => (await code()).rotateKey(options));
}

function addSpaceCommands(spaces: Command): void {
  const command = (usage: string, description: string) =>
    spaces.command(usage).description(description).addOption(urlOption()).addOption(tokenOption());

  command('ls', 'list spaces, with their owners and the rooms that mount them')
    .option('--tenant <name>', 'only spaces of this tenant', asName)
    .option('--json', 'print JSON')
    .action(async (options: RemoteOptions) => (await import('./spaces.ts')).listSpaces(options));
  command('rm <id>', 'delete a space with its files').action(async (id: string, options: RemoteOptions) =>
    (await import('./spaces.ts')).removeSpace(id, options),
  );
}

function addRoomCommands(rooms: Command): void {
  const command = (usage: string, description: string) =>
    rooms
      .command(usage)
      .description(description)
      .addOption(urlOption())
      .addOption(tokenOption())
      .option('--tenant <name>', 'the rooms’ tenant, when using an operator’s token', asName);
  type Options = RemoteOptions & { json?: boolean; recursive?: boolean; keepFiles?: boolean };

  command('ls [place]', 'list the token’s rooms, or the files at ROOM or ROOM:PATH')
    .option('-r, --recursive', 'list subdirectories too')
    .option('--json', 'print JSON')
    .action(async (place: string | undefined, options: Options) =>
      (await import('./rooms.ts')).list(place, options),
    );
  command('show <room>', 'print a room’s state and limits as JSON').action(
    async (room: string, options: Options) => (await import('./rooms.ts')).show(room, options),
  );
  command('cp <from> <to>', 'copy a file or a directory; one side is ROOM:PATH')
    .option('-r, --recursive', 'has no effect: directories are always copied recursively')
    .action(async (from: string, to: string, options: Options) =>
      (await import('./copy.ts')).copy(from, to, options),
    );
  command('rm <place>', 'delete a ROOM with its files, or one ROOM:PATH')
    .option('-r, --recursive', 'delete a directory and its contents')
    .option('--keep-files', 'remove only the room’s containers')
    .action(async (place: string, options: Options) => (await import('./rooms.ts')).remove(place, options));
}
