/** Binds a caller's arguments to a command, which produces the invocation to run. This module does no I/O. */
import { posix } from 'node:path';
import { leavesWorkspace, outsideWorkspace, WORKSPACE_ROOT } from '../paths.ts';
import type { Command, Condition, Step, Value } from '../policy.ts';
import type { LateValues } from '../references.ts';
import { checkArguments } from './arguments.ts';
import { Binder, type PathCheck } from './binder.ts';
import { variableOf } from './parameter.ts';
import { parametersOf, type Template } from './template.ts';

/** One process to start, with all placeholders filled in. */
export interface BoundStep {
  argv: string[];
  cwd: string;
  env: Record<string, string>;
  paths: PathCheck[];
}

/** A command bound to arguments. The fields inherited from `BoundStep` describe its first step. */
export interface Invocation extends BoundStep {
  stdin: string | Buffer | undefined;
  /** The steps after the first, in order. */
  further: BoundStep[];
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
  when: Condition[];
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
  nonce = () => 'ID',
  late?: LateValues,
): BoundVariant[] {
  const { parameters } = command;
  const values = checkArguments(parameters, args);
  const files: Invocation['files'] = [];
  let stdin: string | undefined;
  let folder: string | undefined;
  for (const parameter of parameters.values()) {
    const value = values.get(parameter.name);
    if (value === undefined) continue;
    if (parameter.stdin) stdin = String(value);
    if (!parameter.file) continue;
    folder ??= `/tmp/warroom-${nonce()}`;
    const path = `${folder}/${parameter.name}${parameter.file.extension}`;
    files.push({ path, content: String(value) });
    values.set(parameter.name, path);
  }

  const cwd = folderOf(command.cwd, command, values);
  const [written] = command.outputPath
    ? new Binder(parameters, values, cwd).words(command.outputPath, 'setting')
    : [];
  const outputPath = written === undefined ? undefined : posix.resolve(cwd, written);
  if (outputPath && leavesWorkspace(outputPath) && !outputPath.startsWith('/tmp/'))
    throw outsideWorkspace(outputPath, 'the output');

  const secrets = [...command.secrets.values, ...(late?.vault.values() ?? [])];
  return command.variants.flatMap(({ when, steps }) => {
    const [first, ...further] = steps.map((step) => bindStep(step, command, values, late));
    const conditions = when.map((each) => ({ ...each, file: posix.resolve(cwd, each.file) }));
    return first
      ? { when: conditions, invocation: { ...first, stdin, further, files, outputPath, secrets } }
      : [];
  });
}

function folderOf(template: Template, { parameters }: Command, values: Map<string, Value>): string {
  const [named = '.'] = new Binder(parameters, values, WORKSPACE_ROOT).words(template, 'setting');
  const cwd = posix.resolve(WORKSPACE_ROOT, named);
  if (leavesWorkspace(cwd)) throw outsideWorkspace(cwd, 'the tool’s directory');
  return cwd;
}

function bindStep(step: Step, command: Command, values: Map<string, Value>, late?: LateValues): BoundStep {
  const { program } = step;
  const cwd = folderOf(step.cwd, command, values);
  const binder = new Binder(command.parameters, values, cwd, parametersOf(step.cwd), late);
  const env: Record<string, string> = {};
  for (const [name, template] of step.env) {
    const [value] = binder.words(template, 'setting');
    if (value !== undefined) env[name] = value;
  }
  if (program.kind === 'run')
    return { argv: program.words.flatMap((word) => binder.words(word)), cwd, env, paths: binder.paths };

  for (const parameter of command.parameters.values()) {
    if (values.has(parameter.name) && !parameter.stdin)
      env[variableOf(parameter.name)] = binder.variable(parameter);
  }
  return { argv: ['/bin/sh', '-c', program.script], cwd, env, paths: binder.paths };
}
