import { dirname } from 'node:path';
import { isRecord } from '../../../util/json-values.ts';
import {
  PolicyDraft,
  type ConfigMapping,
  type ImportFormat,
  escapePlaceholders,
} from '../../policy-draft.ts';
import { convertAhmaCommand, WORKING_DIRECTORY_PARAMETER, buildStepArgv } from './command.ts';
import { getInheritedSetting, type AhmaTool, collectAhmaTools } from './config.ts';

const GUIDANCE_FILE = 'tool_guidance.json';
const NOT_INSTALLED_PATTERN = '(?i)not found|no such (sub)?command';
const ERROR_LINE_PATTERN = '(?i)\\b(error|fatal|panic(ked)?|exception|SIG(SEGV|ABRT))\\b';

/** Flattens Ahma's nested `hints` into lines. Each line is prefixed with its key, unless the key is `default`. */
function flattenHints(value: unknown, label = ''): string[] {
  if (typeof value === 'string') return [label && label !== 'default' ? `${label}: ${value}` : value];
  return Object.entries(isRecord(value) ? value : {}).flatMap(([key, child]) => flattenHints(child, key));
}

/**
 * Finds the tool that a sequence step calls, first in this file and then in the other files of its directory. Those
 * files are read into a scratch draft, so that their notes do not appear in this import.
 */
function findStepTool(
  tool: string,
  subcommand: string,
  fileTools: AhmaTool[],
  draft: PolicyDraft,
  file: string,
): AhmaTool | undefined {
  const isTarget = ({ name, path }: AhmaTool) =>
    path[0]?.name === tool &&
    (name === `${tool}_${subcommand}` || (subcommand === 'default' && name === tool));
  const scratchDraft = new PolicyDraft(draft.options, draft.reader);
  const readSiblingTools = () =>
    draft.reader
      .list(dirname(file))
      .filter((name) => name.endsWith('.json'))
      .flatMap((name) => collectAhmaTools(scratchDraft.readSiblingFile(file, name), scratchDraft));
  return fileTools.find(isTarget) ?? readSiblingTools().find(isTarget);
}

/** Converts a sequence to `steps`. Returns `undefined`, with a note, if a step is unknown or is itself a sequence. */
function convertSequence(
  ahmaTool: AhmaTool,
  fileTools: AhmaTool[],
  draft: PolicyDraft,
  file: string,
): ConfigMapping | undefined {
  const steps = [];
  for (const { tool, subcommand, args } of ahmaTool.sequence) {
    const target = findStepTool(tool, subcommand, fileTools, draft, file);
    if (!target || target.sequence.length > 0) {
      draft.addNote(
        ahmaTool.name,
        `Not imported: its step ${tool} ${subcommand} is not a command in this directory.`,
      );
      return undefined;
    }
    for (const { name } of target.options.filter((each) => each.file_arg && each.name in args))
      draft.addNote(
        ahmaTool.name,
        `Its step ${tool} ${subcommand} passes ${name} as text, and not as a file.`,
      );
    const cwd =
      typeof args.working_directory === 'string'
        ? draft.convertCwd(ahmaTool.name, args.working_directory)
        : undefined;
    steps.push(cwd ? { run: buildStepArgv(target, args), cwd } : buildStepArgv(target, args));
  }
  if (getInheritedSetting(ahmaTool, 'step_delay_ms'))
    draft.addNote(ahmaTool.name, 'Its steps run with no delay between them.');
  if (ahmaTool.options.length + ahmaTool.positionals.length > 0)
    draft.addNote(ahmaTool.name, 'Its own options are left out. The steps have only their fixed arguments.');
  return { steps, params: { working_directory: WORKING_DIRECTORY_PARAMETER }, cwd: '{{working_directory}}' };
}

/** Returns the policy keys that say what a tool runs: a command, a sequence, or a long-running log source. */
function convertBody(
  ahmaTool: AhmaTool,
  fileTools: AhmaTool[],
  draft: PolicyDraft,
  file: string,
): ConfigMapping | undefined {
  const livelog = getInheritedSetting(ahmaTool, 'livelog');
  if (!livelog)
    return ahmaTool.sequence.length > 0
      ? convertSequence(ahmaTool, fileTools, draft, file)
      : convertAhmaCommand(ahmaTool, draft);
  draft.addNote(
    ahmaTool.name,
    'Warroom does not run a model, so the prompt and the provider are left out. A pattern under "alerts" selects the lines instead.',
  );
  const run = [livelog.source_command, ...livelog.source_args].map(escapePlaceholders);
  return { run, wait: 0, timeout: '1d', alerts: [{ pattern: ERROR_LINE_PATTERN, level: 'error' }] };
}

/** Adds the tool's guidance block and hints to the draft's guidance, and returns the names of those entries. */
function addGuidance(ahmaTool: AhmaTool, draft: PolicyDraft, file: string): string[] {
  const key = getInheritedSetting(ahmaTool, 'guidance_key');
  const blocks = key && draft.readSiblingFile(file, GUIDANCE_FILE)?.guidance_blocks;
  const block = key && isRecord(blocks) ? blocks[key] : undefined;
  if (key && typeof block !== 'string')
    draft.addNote(
      undefined,
      `The guidance "${key}" is left out: it was not found in a ${GUIDANCE_FILE} next to this file.`,
    );
  const titledTexts = [
    [key ?? '', typeof block === 'string' ? block : ''],
    ...ahmaTool.path.map(
      ({ hints }, depth) =>
        [
          ahmaTool.path
            .slice(0, depth + 1)
            .map(({ name }) => name)
            .join('_'),
          flattenHints(hints).join('\n'),
        ] as const,
    ),
  ] as const;
  return titledTexts.flatMap(([title, text]) => {
    const guidanceName = title.replace(/[^\w.-]|^[\W_]/g, 'x');
    if (text) draft.guidance.set(guidanceName, text);
    return text ? guidanceName : [];
  });
}

export const ahmaFormat: ImportFormat = {
  name: 'ahma',
  recognises: ({ name, command }) => typeof name === 'string' && typeof command === 'string',
  convert(config, draft, file) {
    const ahmaTools = collectAhmaTools(config, draft);
    draft.addNote(
      undefined,
      'Whether or not a tool is synchronous, a call returns when its command ends, or after 25 s with an operation to wait for.',
    );
    for (const ahmaTool of ahmaTools) {
      const body = convertBody(ahmaTool, ahmaTools, draft, file);
      if (!body) continue;
      if (getInheritedSetting(ahmaTool, 'availability_check'))
        draft.addNote(
          undefined,
          'Tools are listed without running their availability checks. A call to a missing program returns command_not_found.',
        );
      const [timeoutSeconds, installInstructions] = [
        getInheritedSetting(ahmaTool, 'timeout_seconds'),
        getInheritedSetting(ahmaTool, 'install_instructions'),
      ];
      draft.addEntry('tools', ahmaTool.name, {
        description: getInheritedSetting(ahmaTool, 'description'),
        ...body,
        ...(timeoutSeconds && { timeout: `${timeoutSeconds}s` }),
        guidance: addGuidance(ahmaTool, draft, file),
        hints: installInstructions && [{ pattern: NOT_INSTALLED_PATTERN, hint: installInstructions }],
      });
    }
  },
};
