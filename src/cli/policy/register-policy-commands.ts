/** Declares the commands that work on policies. */
import type { Command } from 'commander';
import type { ExplainOptions } from './explain.ts';
import type { ImportCommandOptions } from './import.ts';
import { createArgsOption, parseNameArg, createPolicyOption } from '../options.ts';

export function registerPolicyCommands(program: Command): void {
  program
    .command('check [path]')
    .description(
      'check a policy file or directory (default: policy.yaml if there is one, else the default policy)',
    )
    .option('--strict', 'fail on warnings too')
    .action(async (path: string | undefined, options: { strict?: boolean }) =>
      (await import('./policy-commands.ts')).runCheckCommand(path, options),
    );

  program
    .command('explain <tool>')
    .description('show what a call would run, or why it would be refused')
    .requiredOption('--role <name>', 'the caller’s role')
    .option('--tenant <name>', 'apply this tenant’s layer', parseNameArg)
    .option('--room <name>', 'also apply this room’s layer', parseNameArg)
    .addOption(createPolicyOption())
    .addOption(createArgsOption())
    .action(async (tool: string, options: ExplainOptions) =>
      (await import('./explain.ts')).runExplainCommand(tool, options),
    );

  program
    .command('import <file>')
    .description('convert another program’s configuration to a policy, and print it')
    .option('--from <format>', 'the file’s format, if it is not detected')
    .option('--image <image>', 'the image that has the configuration’s programs')
    .option('--program <name>', 'for mcp-cli-wrapper: the program that it wraps')
    .option('--project <name>', 'for smart-shell: the project whose commands become tools')
    .action(async (file: string, options: ImportCommandOptions) =>
      (await import('./import.ts')).runImportCommand(file, options),
    );

  program
    .command('schema')
    .description('print the JSON Schema of a policy file, for editors')
    .action(async () => (await import('./policy-commands.ts')).printSchema());

  program
    .command('helm-values <path>')
    .description('print a policy file or directory as values for the Helm chart')
    .action(async (path: string) => (await import('./policy-commands.ts')).printHelmValues(path));
}
