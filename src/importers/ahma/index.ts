import { dirname } from 'node:path';
import { isRecord } from '../../policy/nesting.ts';
import { Draft, type Fields, type Format, literal } from '../draft.ts';
import { commandOf, WORKING_DIRECTORY, wordsWith } from './command.ts';
import { inherited, type Leaf, leavesOf } from './config.ts';

const GUIDANCE_FILE = 'tool_guidance.json';
const NOT_INSTALLED = '(?i)not found|no such (sub)?command';
const TROUBLE = '(?i)\\b(error|fatal|panic(ked)?|exception|SIG(SEGV|ABRT))\\b';

function textsIn(value: unknown, label = ''): string[] {
  if (typeof value === 'string') return [label && label !== 'default' ? `${label}: ${value}` : value];
  return Object.entries(isRecord(value) ? value : {}).flatMap(([key, each]) => textsIn(each, key));
}

/** A step may name a tool of another file in the folder, of which only that tool is wanted. */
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

function sequenceOf(leaf: Leaf, own: Leaf[], draft: Draft, file: string): Fields | undefined {
  const steps = [];
  for (const { tool, subcommand, args } of leaf.sequence) {
    const target = findLeaf(tool, subcommand, own, draft, file);
    if (!target || target.sequence.length > 0)
      return void draft.note(
        leaf.name,
        `Not imported: its step ${tool} ${subcommand} is no command of this folder.`,
      );
    for (const { name } of target.options.filter((each) => each.file_arg && each.name in args))
      draft.note(leaf.name, `Its step ${tool} ${subcommand} passes ${name} as text, and not as a file.`);
    const folder =
      typeof args.working_directory === 'string'
        ? draft.folder(leaf.name, args.working_directory)
        : undefined;
    steps.push(folder ? { run: wordsWith(target, args), cwd: folder } : wordsWith(target, args));
  }
  if (inherited(leaf, 'step_delay_ms')) draft.note(leaf.name, 'Its steps follow each other with no delay.');
  if (leaf.options.length + leaf.positionals.length > 0)
    draft.note(leaf.name, 'Its own options are left out. The steps have only their fixed arguments.');
  return { steps, params: { working_directory: WORKING_DIRECTORY }, cwd: '{{working_directory}}' };
}

function bodyOf(leaf: Leaf, own: Leaf[], draft: Draft, file: string): Fields | undefined {
  const livelog = inherited(leaf, 'livelog');
  if (!livelog) return leaf.sequence.length > 0 ? sequenceOf(leaf, own, draft, file) : commandOf(leaf, draft);
  draft.note(
    leaf.name,
    'Warroom runs no model, so the prompt and the provider are left out. A pattern under "alerts" picks the lines.',
  );
  const run = [livelog.source_command, ...livelog.source_args].map(literal);
  return { run, wait: 0, timeout: '1d', alerts: [{ pattern: TROUBLE, level: 'error' }] };
}

function guidanceOf(leaf: Leaf, draft: Draft, file: string): string[] {
  const key = inherited(leaf, 'guidance_key');
  const blocks = key && draft.sibling(file, GUIDANCE_FILE)?.guidance_blocks;
  const block = key && isRecord(blocks) ? blocks[key] : undefined;
  if (key && typeof block !== 'string')
    draft.note(undefined, `The guidance "${key}" is left out: no ${GUIDANCE_FILE} beside the file has it.`);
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
      'Synchronous or not, a call answers when its command ends, or after 25 s with an operation to wait for.',
    );
    for (const leaf of leaves) {
      const body = bodyOf(leaf, leaves, draft, file);
      if (!body) continue;
      if (inherited(leaf, 'availability_check'))
        draft.note(
          undefined,
          'Tools are listed without their availability checks. A program that is missing gives command_not_found.',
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
