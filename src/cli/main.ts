#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { getErrorCode, WarroomError } from '../errors.ts';
import { VERSION } from '../package.ts';
import { registerCommands } from './register-commands.ts';
import { UsageError } from './options.ts';

// Treat empty settings as unset. Compose passes an unset environment variable as an empty string, and an empty --host
// would listen on every interface.
for (const [name, value] of Object.entries(process.env))
  if (name.startsWith('WARROOM_') && value === '') delete process.env[name];

// PID 1 ignores signals that it has no handler for, which would delay the replacement of its Pod. So exit on SIGTERM,
// unless the running command has installed its own handler.
if (process.pid === 1)
  process.on('SIGTERM', () => {
    if (process.listenerCount('SIGTERM') === 1) process.exit(143);
  });

const program = new Command('warroom')
  .description('Runs allowlisted commands for AI agents over MCP, each war room in its own container.')
  .version(VERSION)
  .showHelpAfterError('Add --help to see what the command takes.')
  .exitOverride();
registerCommands(program);

// EPIPE is not a failure: it means that the reader has all that it wants, as in `warroom audit | head`.
process.stdout.on('error', (error) =>
  process.exit(process.exitCode ?? (getErrorCode(error) === 'EPIPE' ? 0 : 1)),
);

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else {
    const isExpected = error instanceof WarroomError || (error instanceof Error && 'syscall' in error);
    // Policy problems already start with their file and position, so they get no prefix.
    const hasPositions =
      getErrorCode(error) === 'invalid_policy' && error instanceof Error && 'problems' in error;
    console.error(isExpected ? `${hasPositions ? '' : 'warroom: '}${error.message}` : error);
    // Exit explicitly, because a server that failed partway through startup still has open ports and timers.
    process.exit(error instanceof UsageError ? 2 : 1);
  }
}
