import { posix } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { lookupMimeType } from '../../util/mime-type.ts';
import { isOutsideWorkspace } from '../workspace-paths.ts';
import { WORKSPACE_DIR } from '../../wire/requests.ts';
import type { Command, OutputFormat, Sandbox } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';
import { collectSecrets } from '../references/reference-resolver.ts';
import type { ToolEntry } from '../schema/tool.ts';
import { compileParameter, compilePattern } from './compile-parameter.ts';
import { warnAboutRisks } from './risk-lint.ts';
import { type ReferenceSplitter, StepCompiler } from './step-compiler.ts';
import { getLiteralText } from './template.ts';

/** Some MCP clients cancel a call that takes this long. */
const CLIENT_TIMEOUT_MS = 60_000;

/** What `compileCommand` needs from the rest of the policy. */
export interface CommandCompileContext {
  sandbox: Sandbox | undefined;
  /** The texts to append to the command's description. */
  guidance: string[];
  splitReferences: ReferenceSplitter;
}

/** Compiles an entry of the policy's `tools` section. Problems are added to `report` and not thrown. */
export function compileCommand(
  name: string,
  entry: ToolEntry,
  context: CommandCompileContext,
  report: ProblemReport,
): Command {
  const parameters = new Map(
    Object.entries(entry.params).map(([key, parameterEntry]) => [
      key,
      compileParameter(key, parameterEntry, report.at('params', key)),
    ]),
  );
  if ([...parameters.values()].filter(({ stdin }) => stdin).length > 1)
    report.at('params').error('Only one parameter can go to standard input.');
  reportConflictingDefinitions(parameters, report);
  for (const key of ['alerts', 'hints'] as const)
    entry[key].forEach(
      ({ pattern }, index) => pattern && compilePattern(pattern, report.at(key, index, 'pattern')),
    );

  const compiler = new StepCompiler(entry, parameters, context.splitReferences, report);
  for (const { name: key, rules, default: defaultValue = [] } of parameters.values()) {
    const baseDirectory = posix.resolve(WORKSPACE_DIR, getLiteralText(compiler.cwd) ?? 'any');
    if (
      rules.type === 'path' &&
      [defaultValue].flat().some((path) => isOutsideWorkspace(String(path), baseDirectory))
    )
      report.at('params', key, 'default').error('Name a path inside /workspace.');
  }

  const variants = entry.variants.map(({ when, ...body }, index) => {
    const variantReport = report.at('variants', index);
    if (
      when.some(({ file }) =>
        isOutsideWorkspace(file, `${WORKSPACE_DIR}/${getLiteralText(compiler.cwd) ?? 'any'}`),
      )
    )
      variantReport.at('when').error('Name files inside /workspace.');
    return { when, steps: compiler.compileBody(body, variantReport) };
  });
  const hasDefaultBody = (entry.run ?? entry.script ?? entry.steps) !== undefined;
  if (hasDefaultBody || variants.length === 0)
    variants.push({ when: [], steps: compiler.compileBody(entry, report) });

  compiler.reportUnusedParameters();

  const { timeout: timeoutMs, wait: waitMs, maxOutput, alerts, hints, annotations } = entry;
  const command = {
    name,
    description: [entry.description, ...context.guidance]
      .map((text, _, all) => (all.length > 1 ? text.trim() : text))
      .join('\n\n'),
    variants,
    parameters,
    cwd: compiler.cwd,
    sandbox: context.sandbox,
    output: compileOutput(entry, report.at('output')),
    outputPath: compiler.outputPath,
    secrets: collectSecrets(variants.flatMap(({ steps }) => steps.flatMap(({ env }) => [...env.values()]))),
    ...{ timeoutMs, waitMs, maxOutput, alerts, hints, annotations },
  };
  if (waitMs >= CLIENT_TIMEOUT_MS && timeoutMs >= CLIENT_TIMEOUT_MS)
    report
      .at('wait')
      .note(
        'Some clients cancel a call after 60s, which stops the command. With a shorter wait, it keeps running.',
      );
  if (!entry.acceptRisk) warnAboutRisks(command, report);
  return command;
}

/** Reports conflicting definitions. The `$defs` of all parameters are merged into one in the tool's input schema. */
function reportConflictingDefinitions(parameters: Command['parameters'], report: ProblemReport): void {
  const definitionsByName = new Map<string, unknown>();
  for (const { name, objectSchema } of parameters.values())
    for (const [key, definition] of Object.entries(objectSchema?.definitions ?? {})) {
      if (definitionsByName.has(key) && !isDeepStrictEqual(definitionsByName.get(key), definition))
        report
          .at('params', name, 'schema', '$defs', key)
          .error('Another parameter defines this differently. Rename one.');
      definitionsByName.set(key, definition);
    }
}

/** Returns `undefined` for the default, which is plain text on standard output. */
function compileOutput({ output }: ToolEntry, report: ProblemReport): OutputFormat | undefined {
  if (!output || (output.type === 'text' && !output.path)) return undefined;
  const { type, name } = output;
  const mimeType = output.mimeType ?? lookupMimeType(name ?? output.path ?? '');
  if ((type === 'image' || type === 'audio') && mimeType && !mimeType.startsWith(`${type}/`))
    report.error(`${mimeType} is not an ${type} type. Write "type: file", or another "mimeType".`);
  return { type, mimeType, name };
}
