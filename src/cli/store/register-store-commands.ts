/** Declares the subcommands of `warroom store`. */
import { type Command, Option } from 'commander';
import { parseIntervalArg, createDataOption, createEnvOption } from '../options.ts';
import type { SqliteFileOptions, RevertOptions, MoveTargetOptions } from './store-commands.ts';

export function registerStoreCommands(store: Command): void {
  const loadModule = () => import('./store-commands.ts');
  const createDatabaseOption = () =>
    createEnvOption('--database <url>', 'the PostgreSQL database').makeOptionMandatory();
  const addFileSubcommand = (name: string, description: string) =>
    store
      .command(name)
      .description(description)
      .addOption(createDataOption())
      .option('--file <path>', 'the SQLite file (default: the one in --data)')
      .option(
        '--wait <duration>',
        'how long to wait for gateways to stop (default: not at all)',
        parseIntervalArg,
      );

  addFileSubcommand('move', 'copy a SQLite store into an empty PostgreSQL database, and retire the file')
    .addOption(createDatabaseOption())
    .action(async (options: SqliteFileOptions & MoveTargetOptions) =>
      (await loadModule()).runStoreMoveCommand(options),
    );
  addFileSubcommand('revert', 'let a moved SQLite file be served again, as it was before the move')
    .addOption(createDatabaseOption().makeOptionMandatory(false))
    .option('--force', 'revert without the database, if it is lost')
    .action(async (options: SqliteFileOptions & RevertOptions) =>
      (await loadModule()).runStoreRevertCommand(options),
    );
  store
    .command('wait')
    .description('wait until a store has been moved into the database')
    .addOption(createDatabaseOption())
    .addOption(
      new Option('--timeout <duration>', 'how long to wait')
        .argParser(parseIntervalArg)
        .default(3_600_000, '1h'),
    )
    .action(async (options: MoveTargetOptions & { timeout: number }) =>
      (await loadModule()).runStoreWaitCommand(options),
    );
}
