/** The shape of the commands that work on policies, and of those for one developer's machine. */
import type { Command } from 'commander';
import type { ExplainOptions } from './explain.ts';
import type { ImportCommandOptions } from './import.ts';
import type { InitOptions } from './init.ts';
import { argumentsOption, asList, asName, policyOption } from './options.ts';
import type { StdioOptions } from './stdio.ts';

export function addPolicyCommands(program: Command): void {
  program
    .command('check [path]')
    .description(
      'check a policy file or folder (default: policy.yaml if there is one, else the default policy)',
    )
    .option('--strict', 'fail on warnings too')
    .action(async (path: string | undefined, options: { strict?: boolean }) =>
      (await import('./policy-commands.ts')).check(path, options),
    );

  program
    .command('explain <tool>')
    .description('show what a call would run, or why it would be refused')
    .requiredOption('--role <name>', 'the caller’s role')
    .option('--tenant <name>', 'apply this tenant’s layer', asName)
    .option('--room <name>', 'and this room’s', asName)
    .addOption(policyOption())
    .addOption(argumentsOption())
    .action(async (tool: string, options: ExplainOptions) =>
      (await import('./explain.ts')).explain(tool, options),
    );

  program
    .command('import <file>')
    .description('print the policy that does what another program’s configuration does')
    .option('--from <format>', 'its format, where that is not recognised')
    .option('--image <image>', 'the image that has its programs')
    .option('--program <name>', 'for mcp-cli-wrapper: the program that it wraps')
    .option('--project <name>', 'for smart-shell: the project whose commands become tools')
    .action(async (file: string, options: ImportCommandOptions) =>
      (await import('./import.ts')).importCommand(file, options),
    );

  program
    .command('schema')
    .description('print the JSON Schema of a policy file, for editors')
    .action(async () => (await import('./policy-commands.ts')).printSchema());

  program
    .command('helm-values <path>')
    .description('print a policy file or folder as values for the Helm chart')
    .action(async (path: string) => (await import('./policy-commands.ts')).printHelmValues(path));
}

export function addLaptopCommands(program: Command): void {
  program
    .command('stdio')
    .description('serve one editor over stdin and stdout, with a folder as the workspace')
    .requiredOption('--workspace <dir>', 'the project’s folder')
    .option(
      '--policy <path>',
      'a policy, or another program’s configuration (default: policy.yaml in the folder, else the default policy)',
    )
    .option('--role <name>', 'the role (default: "default", the only one, or "engineer")')
    .option(
      '--allow-env <names...>',
      'variables of this machine that a policy in the project may read',
      asList,
    )
    .option('--allow-files', 'let a policy in the project read files outside it, and URLs')
    .option(
      '--allow-network',
      'let a policy in the project have routes, remote servers and private addresses',
    )
    .option('--image <image>', 'for another program’s configuration: the image that has its programs')
    .option('--program <name>', 'for a file of mcp-cli-wrapper: the program that it wraps')
    .option(
      '--data <dir>',
      'the folder of the audit log (default: one for the project, in ~/.local/state/warroom)',
    )
    .action(async (options: StdioOptions) => (await import('./stdio.ts')).stdio(options));

  program
    .command('init [words...]')
    .usage('[options] [folder] | --from-help -- PROGRAM [SUBCOMMAND…]')
    .description('write a first policy for a project, or draft a tool from a program’s --help')
    .option('--workspace <dir>', 'the project’s folder', '.')
    .option('--image <image>', 'the image to use')
    .option('--force', 'replace a policy that exists')
    .option('--from-help', 'run the program’s --help in a sandbox, and print a tool for it')
    .action(async (words: string[], options: InitOptions) =>
      (await import('./init.ts')).init(words, options),
    );
}
