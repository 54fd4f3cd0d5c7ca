import { posix } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { mimeTypeOf } from '../media.ts';
import { leavesWorkspace, WORKSPACE_ROOT } from '../paths.ts';
import type { Command, Output, Sandbox } from '../policy.ts';
import type { Report } from '../problems.ts';
import { secretsIn } from '../references.ts';
import type { ToolEntry } from '../schema/tool.ts';
import { compileParameter, compilePattern } from './parameter.ts';
import { warnOfRisks } from './risks.ts';
import { type Split, StepCompiler } from './steps.ts';
import { literalOf } from './template.ts';

/** What `compileCommand` needs from the rest of the policy. */
export interface Surroundings {
  sandbox: Sandbox | undefined;
  /** The texts to append to the command's description. */
  guidance: string[];
  split: Split;
}

/** Compiles an entry of the policy's `tools` section. Problems are added to `report` and not thrown. */
export function compileCommand(
  name: string,
  entry: ToolEntry,
  around: Surroundings,
  report: Report,
): Command {
  const parameters = new Map(
    Object.entries(entry.params).map(([key, each]) => [
      key,
      compileParameter(key, each, report.at('params', key)),
    ]),
  );
  if ([...parameters.values()].filter(({ stdin }) => stdin).length > 1)
    report.at('params').error('Only one parameter can go to standard input.');
  checkDefinitions(parameters, report);
  for (const key of ['alerts', 'hints'] as const)
    entry[key].forEach(
      ({ pattern }, index) => pattern && compilePattern(pattern, report.at(key, index, 'pattern')),
    );

  const compiler = new StepCompiler(entry, parameters, around.split, report);
  for (const { name: key, rules, default: fallback = [] } of parameters.values()) {
    const from = posix.resolve(WORKSPACE_ROOT, literalOf(compiler.cwd) ?? 'any');
    if (rules.type === 'path' && [fallback].flat().some((path) => leavesWorkspace(String(path), from)))
      report.at('params', key, 'default').error('Name a path inside /workspace.');
  }

  const variants = entry.variants.map(({ when, ...body }, index) => {
    const at = report.at('variants', index);
    if (
      when.some(({ file }) => leavesWorkspace(file, `${WORKSPACE_ROOT}/${literalOf(compiler.cwd) ?? 'any'}`))
    )
      at.at('when').error('Name files inside /workspace.');
    return { when, steps: compiler.body(body, at) };
  });
  const hasOwn = (entry.run ?? entry.script ?? entry.steps) !== undefined;
  if (hasOwn || variants.length === 0) variants.push({ when: [], steps: compiler.body(entry, report) });

  compiler.reportUnused();

  const { timeout: timeoutMs, wait: waitMs, maxOutput, alerts, hints, annotations } = entry;
  const command = {
    name,
    description: [entry.description, ...around.guidance]
      .map((text, _, all) => (all.length > 1 ? text.trim() : text))
      .join('\n\n'),
    variants,
    parameters,
    cwd: compiler.cwd,
    sandbox: around.sandbox,
    output: compileOutput(entry, report.at('output')),
    outputPath: compiler.outputPath,
    secrets: secretsIn(variants.flatMap(({ steps }) => steps.flatMap(({ env }) => [...env.values()]))),
    ...{ timeoutMs, waitMs, maxOutput, alerts, hints, annotations },
  };
  if (!entry.acceptRisk) warnOfRisks(command, report);
  return command;
}

/** Reports conflicting definitions. The `$defs` of all parameters are merged into one in the tool's input schema. */
function checkDefinitions(parameters: Command['parameters'], report: Report): void {
  const all = new Map<string, unknown>();
  for (const { name, shape } of parameters.values())
    for (const [key, definition] of Object.entries(shape?.definitions ?? {})) {
      if (all.has(key) && !isDeepStrictEqual(all.get(key), definition))
        report
          .at('params', name, 'schema', '$defs', key)
          .error('Another parameter defines this differently. Rename one.');
      all.set(key, definition);
    }
}

/** Returns `undefined` for the default, which is plain text on standard output. */
function compileOutput({ output }: ToolEntry, report: Report): Output | undefined {
  if (!output || (output.type === 'text' && !output.path)) return undefined;
  const { type, name } = output;
  const mimeType = output.mimeType ?? mimeTypeOf(name ?? output.path ?? '');
  if ((type === 'image' || type === 'audio') && mimeType && !mimeType.startsWith(`${type}/`))
    report.error(`${mimeType} is not an ${type} type. Write "type: file", or another "mimeType".`);
  return { type, mimeType, name };
}
