/** Declares the subcommands of `warroom store`. */
import { type Command, Option } from 'commander';
import { asInterval, dataOption, setting } from './options.ts';
import type { FileOptions, RevertOptions, TargetOptions } from './store.ts';

export function addStoreCommands(store: Command): void {
  const code = () => import('./store.ts');
  const databaseOption = () => setting('--database <url>', 'the PostgreSQL database').makeOptionMandatory();
  const onFile = (name: string, description: string) =>
    store
      .command(name)
      .description(description)
      .addOption(dataOption())
      .option('--file <path>', 'the SQLite file (default: the one in --data)')
      .option('--wait <duration>', 'how long to wait for gateways to stop (default: not at all)', asInterval);

  onFile('move', 'copy a SQLite store into an empty PostgreSQL database, and retire the file')
    .addOption(databaseOption())
    .action(async (options: FileOptions & TargetOptions) => (await code()).move(options));
  onFile('revert', 'let a moved SQLite file be served again, as it was before the move')
    .addOption(databaseOption().makeOptionMandatory(false))
    .option('--force', 'revert without the database, if it is lost')
    .action(async (options: FileOptions & RevertOptions) => (await code()).revert(options));
  store
    .command('wait')
    .description('wait until a store has been moved into the database')
    .addOption(databaseOption())
    .addOption(
      new Option('--timeout <duration>', 'how long to wait').argParser(asInterval).default(3_600_000, '1h'),
    )
    .action(async (options: TargetOptions & { timeout: number }) => (await code()).waitForMove(options));
}
