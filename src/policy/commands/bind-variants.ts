/** Binds a caller's arguments to a command, which produces the invocation to run. This module does no I/O. */
import { posix } from 'node:path';
import { isOutsideWorkspace, createOutsideWorkspaceRefusal } from '../workspace-paths.ts';
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import type { Command, FileCondition, CommandStep, ArgumentValue } from '../policy.ts';
import type { CallTimeValues } from '../references/reference-resolver.ts';
import { checkArguments } from './check-arguments.ts';
import { TemplateExpander, type BoundPath } from './template-expander.ts';
import { toScriptVariableName } from './compile-parameter.ts';
import { listPlaceholderNames, type Template } from './template.ts';

/** One process to start, with all placeholders filled in. */
export interface BoundStep {
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  paths: BoundPath[];
}

/** A command bound to arguments. The fields inherited from `BoundStep` describe its first step. */
export interface Invocation extends BoundStep {
  stdin: string | Buffer | undefined;
  /** The steps after the first, in order. */
  nextSteps: BoundStep[];
  /** Temporary files to create before the command starts. They are deleted when it ends. */
  files: { path: string; content: string }[];
  /** The file that the command writes its result to, if it does not use standard output. */
  outputPath: string | undefined;
  /** The secret values in the command's environment variables. */
  secrets: string[];
}

/** One variant of a command, bound to arguments. */
export interface BoundVariant {
  /** The variant applies if any of these conditions is met, or if there are none. Their paths are absolute. */
  when: FileCondition[];
  invocation: Invocation;
}

/**
 * Binds the arguments to every variant of a command, so that they are validated the same way whichever variant runs.
 * Throws a `Refusal` if an argument is invalid or a path leaves the workspace. `createNonce` returns the unique part
 * of the name of the directory for temporary files.
 */
export function bindVariants(
  command: Command,
  args: Record<string, unknown>,
  createNonce = () => 'ID',
  callTimeValues?: CallTimeValues,
): BoundVariant[] {
  const { parameters } = command;
  const values = checkArguments(parameters, args);
  const files: Invocation['files'] = [];
  let stdin: string | undefined;
  let tempDirectory: string | undefined;
  for (const parameter of parameters.values()) {
    const value = values.get(parameter.name);
    if (value === undefined) continue;
    if (parameter.stdin) stdin = String(value);
    if (!parameter.file) continue;
    tempDirectory ??= `/tmp/warroom-${createNonce()}`;
    const path = `${tempDirectory}/${parameter.name}${parameter.file.extension}`;
    files.push({ path, content: String(value) });
    values.set(parameter.name, path);
  }

  const cwd = resolveWorkingDirectory(command.cwd, command, values);
  const [expandedOutputPath] = command.outputPath
    ? new TemplateExpander(parameters, values, cwd).expand(command.outputPath, 'setting')
    : [];
  const outputPath = expandedOutputPath === undefined ? undefined : posix.resolve(cwd, expandedOutputPath);
  if (outputPath && isOutsideWorkspace(outputPath) && !outputPath.startsWith('/tmp/'))
    throw createOutsideWorkspaceRefusal(outputPath, 'the output');

  const secrets = [...command.secrets.values, ...(callTimeValues?.vault.values() ?? [])];
  return command.variants.flatMap(({ when, steps }) => {
    const [firstStep, ...nextSteps] = steps.map((step) => bindStep(step, command, values, callTimeValues));
    const conditions = when.map((condition) => ({ ...condition, file: posix.resolve(cwd, condition.file) }));
    return firstStep
      ? { when: conditions, invocation: { ...firstStep, stdin, nextSteps, files, outputPath, secrets } }
      : [];
  });
}

function resolveWorkingDirectory(
  template: Template,
  { parameters }: Command,
  values: Map<string, ArgumentValue>,
): string {
  const [directory = '.'] = new TemplateExpander(parameters, values, WORKSPACE_DIR).expand(
    template,
    'setting',
  );
  const cwd = posix.resolve(WORKSPACE_DIR, directory);
  if (isOutsideWorkspace(cwd)) throw createOutsideWorkspaceRefusal(cwd, 'the tool’s directory');
  return cwd;
}

function bindStep(
  step: CommandStep,
  command: Command,
  values: Map<string, ArgumentValue>,
  callTimeValues?: CallTimeValues,
): BoundStep {
  const { program } = step;
  const cwd = resolveWorkingDirectory(step.cwd, command, values);
  const expander = new TemplateExpander(
    command.parameters,
    values,
    cwd,
    listPlaceholderNames(step.cwd),
    callTimeValues,
  );
  const env: Record<string, string> = {};
  for (const [name, template] of step.env) {
    const [value] = expander.expand(template, 'setting');
    if (value !== undefined) env[name] = value;
  }
  if (program.kind === 'run')
    return { argv: program.argv.flatMap((word) => expander.expand(word)), cwd, env, paths: expander.paths };

  for (const parameter of command.parameters.values()) {
    if (values.has(parameter.name) && !parameter.stdin)
      env[toScriptVariableName(parameter.name)] = expander.expandForScript(parameter);
  }
  return { argv: ['/bin/sh', '-c', program.script], cwd, env, paths: expander.paths };
}
