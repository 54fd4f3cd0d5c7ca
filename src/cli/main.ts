#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { codeOf, WarroomError } from '../errors.ts';
import { VERSION } from '../package.ts';
import { addCommands } from './commands.ts';
import { UsageError } from './options.ts';

// An unset variable in a Compose file arrives empty, and an empty --host would mean every interface.
for (const [name, value] of Object.entries(process.env))
  if (name.startsWith('WARROOM_') && value === '') delete process.env[name];

// A container's first process ignores a signal that it has no handler for, and would hold up its Pod's replacement.
if (process.pid === 1)
  process.on('SIGTERM', () => {
    if (process.listenerCount('SIGTERM') === 1) process.exit(143);
  });

const program = new Command('warroom')
  .description('Runs whitelisted commands for AI agents over MCP, each war room in its own container.')
  .version(VERSION)
  .showHelpAfterError('Add --help to see what the command takes.')
  .exitOverride();
addCommands(program);

// As with `warroom audit | head`: the reader has all that it wants.
process.stdout.on('error', (error) => process.exit(process.exitCode ?? (codeOf(error) === 'EPIPE' ? 0 : 1)));

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else {
    const known = error instanceof WarroomError || (error instanceof Error && 'syscall' in error);
    const placed = codeOf(error) === 'invalid_policy' && error instanceof Error && 'problems' in error;
    console.error(known ? `${placed ? '' : 'warroom: '}${error.message}` : error);
    // A server that failed half-way holds ports and timers.
    process.exit(error instanceof UsageError ? 2 : 1);
  }
}
