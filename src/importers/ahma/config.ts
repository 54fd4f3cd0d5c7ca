import { z } from 'zod';
import { type Draft, nameIn, toggle, word } from '../draft.ts';

const list = z.array(z.unknown()).default([]);

const OPTION = {
  name: word,
  type: z.enum(['string', 'boolean', 'bool', 'integer', 'int', 'number', 'array']).default('string'),
  description: word.optional(),
  required: toggle.optional(),
  format: word.optional(),
  items: z.object({ format: word.optional() }).optional(),
  alias: word.optional(),
  file_arg: toggle.optional(),
  file_flag: word.optional(),
};
const STEP = {
  tool: word,
  subcommand: word.default('default'),
  args: z.record(z.string(), z.unknown()).default({}),
  description: word.optional(),
};

/** A file's top and each of its subcommands. */
const NODE = {
  name: word,
  description: word.optional(),
  command: word.optional(),
  enabled: toggle.default(true),
  subcommand: list,
  options: list,
  positional_args: list,
  positional_args_first: toggle.optional(),
  timeout_seconds: z.number().optional(),
  synchronous: toggle.optional(),
  force_synchronous: toggle.optional(),
  sequence: list,
  step_delay_ms: z.number().optional(),
  availability_check: z.unknown().optional(),
  install_instructions: word.optional(),
  guidance_key: word.optional(),
  hints: z.unknown().optional(),
  tool_type: word.optional(),
  livelog: z.object({ source_command: word, source_args: z.array(word).default([]) }).optional(),
};

export type Option = z.output<z.ZodObject<typeof OPTION>>;
export type SequenceStep = z.output<z.ZodObject<typeof STEP>>;
export type Node = z.output<z.ZodObject<typeof NODE>>;

/** A subcommand that has none of its own, and so is a tool. */
export interface Leaf {
  name: string;
  /** From the file's top down to itself. */
  path: Node[];
  /** The program and the subcommands' words. */
  words: string[];
  /** The original joined its words into a shell script. */
  viaShell: boolean;
  options: Option[];
  positionals: Option[];
  positionalsFirst: boolean;
  sequence: SequenceStep[];
}

export function leavesOf(value: unknown, draft: Draft, above: Node[] = []): Leaf[] {
  const nameOf = (names: unknown[]) => names.filter((name, at) => at === 0 || name !== 'default').join('_');
  const names = [...above.map(({ name }) => name), nameIn(value)];
  const node = draft.read(NODE, value, nameOf(names));
  if (!node) return [];
  const path = [...above, node];
  if (!node.enabled) {
    draft.note(nameOf(names), 'Not imported: it is not enabled.');
    return [];
  }
  if (node.subcommand.length > 0) {
    if (node.options.length + node.positional_args.length > 0)
      draft.note(nameOf(names), 'Its own options are left out. Only those of its subcommands count.');
    return node.subcommand.flatMap((each) => leavesOf(each, draft, path));
  }

  // Only a `default` that is alone keeps the bare name.
  const name = above.length === 1 && above[0]?.subcommand.length === 1 ? nameOf(names) : names.join('_');
  const [options, positionals] = [node.options, node.positional_args].map((each) =>
    draft.readAll(OPTION, each, name),
  );
  const sequence = draft.readAll(
    STEP,
    path.findLast((each) => each.sequence.length > 0)?.sequence ?? [],
    name,
  );
  if (!options || !positionals || !sequence) return [];
  const program = path[0]?.command?.match(/\S+/g) ?? [];
  const viaShell = program.join(' ') === '/bin/sh';
  const subcommands = path.slice(1).flatMap((each) => (each.name === 'default' ? [] : each.name));
  const words = [...(viaShell ? [] : program), ...subcommands];
  return [
    {
      name,
      path,
      words,
      viaShell,
      options,
      positionals,
      positionalsFirst: node.positional_args_first ?? false,
      sequence,
    },
  ];
}

/** The setting of the subcommand, or else of the nearest above it. */
export function inherited<Key extends keyof Node>({ path }: Leaf, key: Key): Node[Key] | undefined {
  return path.findLast((node) => node[key] !== undefined)?.[key];
}
