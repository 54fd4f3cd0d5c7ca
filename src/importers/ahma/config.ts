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

/** The keys that Ahma accepts both at the top level of a file and in each subcommand. */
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

/** An Ahma command or subcommand that has no subcommands of its own. Each one becomes a Warroom tool. */
export interface Leaf {
  name: string;
  /** The chain of nodes from the top level of the file down to this tool. */
  path: Node[];
  /** The program, followed by the subcommand names. */
  words: string[];
  /** Whether Ahma joins the argv into a shell script, which it does when the command is `/bin/sh`. */
  viaShell: boolean;
  options: Option[];
  positionals: Option[];
  positionalsFirst: boolean;
  sequence: SequenceStep[];
}

/** Walks a tree of subcommands and returns its leaves. Skips disabled and malformed nodes, with a note. */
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
      draft.note(
        nameOf(names),
        'Its own options are left out. Only the options of its subcommands are imported.',
      );
    return node.subcommand.flatMap((each) => leavesOf(each, draft, path));
  }

  // A subcommand named `default` takes its parent's name only if it is the file's only subcommand.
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

/** Returns the tool's own value for `key`, or else the value of the nearest ancestor that sets it. */
export function inherited<Key extends keyof Node>({ path }: Leaf, key: Key): Node[Key] | undefined {
  return path.findLast((node) => node[key] !== undefined)?.[key];
}
