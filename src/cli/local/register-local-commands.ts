/** Declares the commands for working on a project on one developer's machine. */
import type { Command } from 'commander';
import type { InitOptions } from './init.ts';
import { parseListArg } from '../options.ts';
import type { StdioOptions } from './stdio.ts';

export function registerLocalCommands(program: Command): void {
  program
    .command('stdio')
    .description('serve one editor over stdin and stdout, with a directory as the workspace')
    .requiredOption('--workspace <dir>', 'the project’s directory')
    .option(
      '--policy <path>',
      'a policy, or another program’s configuration (default: policy.yaml in the directory, else the default policy)',
    )
    .option('--role <name>', 'the role (default: "default", the only one, or "engineer")')
    .option(
      '--allow-env <names...>',
      'environment variables that a policy in the project may read',
      parseListArg,
    )
    .option('--allow-files', 'let a policy in the project read files outside it, and URLs')
    .option(
      '--allow-network',
      'let a policy in the project have routes, remote servers and private addresses',
    )
    .option('--image <image>', 'for another program’s configuration: the image that has its programs')
    .option('--program <name>', 'for an mcp-cli-wrapper file: the program that it wraps')
    .option(
      '--data <dir>',
      'the directory for the audit log (default: one for the project, in ~/.local/state/warroom)',
    )
    .action(async (options: StdioOptions) => (await import('./stdio.ts')).stdio(options));

  program
    .command('init [words...]')
    .usage('[options] [directory] | --from-help -- PROGRAM [SUBCOMMAND…]')
    .description('write a first policy for a project, or draft a tool from a program’s --help')
    .option('--workspace <dir>', 'the project’s directory', '.')
    .option('--image <image>', 'the image to use')
    .option('--force', 'replace a policy that exists')
    .option('--from-help', 'run the program’s --help in a sandbox, and print a tool for it')
    .action(async (positionals: string[], options: InitOptions) =>
      (await import('./init.ts')).runInitCommand(positionals, options),
    );
}
