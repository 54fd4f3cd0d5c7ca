import { dirname } from 'node:path';
import { isRecord } from '../../util/json-values.ts';
import { Draft, type Fields, type Format, literal } from '../draft.ts';
import { commandOf, WORKING_DIRECTORY, wordsWith } from './command.ts';
import { inherited, type Leaf, leavesOf } from './config.ts';

const GUIDANCE_FILE = 'tool_guidance.json';
const NOT_INSTALLED = '(?i)not found|no such (sub)?command';
const TROUBLE = '(?i)\\b(error|fatal|panic(ked)?|exception|SIG(SEGV|ABRT))\\b';

/** Flattens Ahma's nested `hints` into lines. Each line is prefixed with its key, unless the key is `default`. */
function textsIn(value: unknown, label = ''): string[] {
  if (typeof value === 'string') return [label && label !== 'default' ? `${label}: ${value}` : value];
  return Object.entries(isRecord(value) ? value : {}).flatMap(([key, each]) => textsIn(each, key));
}

/**
 * Finds the tool that a sequence step calls, first in this file and then in the other files of its directory. Those
 * files are read into a scratch draft, so that their notes do not appear in this import.
 */
function findLeaf(
  tool: string,
  subcommand: string,
  own: Leaf[],
  draft: Draft,
  file: string,
): Leaf | undefined {
  const isIt = ({ name, path }: Leaf) =>
    path[0]?.name === tool &&
    (name === `${tool}_${subcommand}` || (subcommand === 'default' && name === tool));
  const aside = new Draft(draft.options, draft.reader);
  const others = () =>
    draft.reader
      .list(dirname(file))
      .filter((name) => name.endsWith('.json'))
      .flatMap((name) => leavesOf(aside.sibling(file, name), aside));
  return own.find(isIt) ?? others().find(isIt);
}

/** Converts a sequence to `steps`. Returns `undefined`, with a note, if a step is unknown or is itself a sequence. */
function sequenceOf(leaf: Leaf, own: Leaf[], draft: Draft, file: string): Fields | undefined {
  const steps = [];
  for (const { tool, subcommand, args } of leaf.sequence) {
    const target = findLeaf(tool, subcommand, own, draft, file);
    if (!target || target.sequence.length > 0) {
      draft.note(
        leaf.name,
        `Not imported: its step ${tool} ${subcommand} is not a command in this directory.`,
      );
      return undefined;
    }
    for (const { name } of target.options.filter((each) => each.file_arg && each.name in args))
      draft.note(leaf.name, `Its step ${tool} ${subcommand} passes ${name} as text, and not as a file.`);
    const folder =
      typeof args.working_directory === 'string'
        ? draft.folder(leaf.name, args.working_directory)
        : undefined;
    steps.push(folder ? { run: wordsWith(target, args), cwd: folder } : wordsWith(target, args));
  }
  if (inherited(leaf, 'step_delay_ms')) draft.note(leaf.name, 'Its steps run with no delay between them.');
  if (leaf.options.length + leaf.positionals.length > 0)
    draft.note(leaf.name, 'Its own options are left out. The steps have only their fixed arguments.');
  return { steps, params: { working_directory: WORKING_DIRECTORY }, cwd: '{{working_directory}}' };
}

/** Returns the policy keys that say what a tool runs: a command, a sequence, or a long-running log source. */
function bodyOf(leaf: Leaf, own: Leaf[], draft: Draft, file: string): Fields | undefined {
  const livelog = inherited(leaf, 'livelog');
  if (!livelog) return leaf.sequence.length > 0 ? sequenceOf(leaf, own, draft, file) : commandOf(leaf, draft);
  draft.note(
    leaf.name,
    'Warroom does not run a model, so the prompt and the provider are left out. A pattern under "alerts" selects the lines instead.',
  );
  const run = [livelog.source_command, ...livelog.source_args].map(literal);
  return { run, wait: 0, timeout: '1d', alerts: [{ pattern: TROUBLE, level: 'error' }] };
}

/** Adds the tool's guidance block and hints to the draft's guidance, and returns the names of those entries. */
function guidanceOf(leaf: Leaf, draft: Draft, file: string): string[] {
  const key = inherited(leaf, 'guidance_key');
  const blocks = key && draft.sibling(file, GUIDANCE_FILE)?.guidance_blocks;
  const block = key && isRecord(blocks) ? blocks[key] : undefined;
  if (key && typeof block !== 'string')
    draft.note(
      undefined,
      `The guidance "${key}" is left out: it was not found in a ${GUIDANCE_FILE} next to this file.`,
    );
  const texts = [
    [key ?? '', typeof block === 'string' ? block : ''],
    ...leaf.path.map(
      ({ hints }, at) =>
        [
          leaf.path
            .slice(0, at + 1)
            .map(({ name }) => name)
            .join('_'),
          textsIn(hints).join('\n'),
        ] as const,
    ),
  ] as const;
  return texts.flatMap(([title, text]) => {
    const safe = title.replace(/[^\w.-]|^[\W_]/g, 'x');
    if (text) draft.guidance.set(safe, text);
    return text ? safe : [];
  });
}

export const ahma: Format = {
  name: 'ahma',
  recognises: ({ name, command }) => typeof name === 'string' && typeof command === 'string',
  convert(config, draft, file) {
    const leaves = leavesOf(config, draft);
    draft.note(
      undefined,
      'Whether or not a tool is synchronous, a call returns when its command ends, or after 25 s with an operation to wait for.',
    );
    for (const leaf of leaves) {
      const body = bodyOf(leaf, leaves, draft, file);
      if (!body) continue;
      if (inherited(leaf, 'availability_check'))
        draft.note(
          undefined,
          'Tools are listed without running their availability checks. A call to a missing program returns command_not_found.',
        );
      const [seconds, install] = [
        inherited(leaf, 'timeout_seconds'),
        inherited(leaf, 'install_instructions'),
      ];
      draft.add('tools', leaf.name, {
        description: inherited(leaf, 'description'),
        ...body,
        ...(seconds && { timeout: `${seconds}s` }),
        guidance: guidanceOf(leaf, draft, file),
        hints: install && [{ pattern: NOT_INSTALLED, hint: install }],
      });
    }
  },
};
