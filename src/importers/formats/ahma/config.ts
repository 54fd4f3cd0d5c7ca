import { z } from 'zod';
import { type PolicyDraft, getEntryName, lenientBoolean, lenientString } from '../../policy-draft.ts';

const optionalList = z.array(z.unknown()).default([]);

const OPTION_SHAPE = {
  name: lenientString,
  type: z.enum(['string', 'boolean', 'bool', 'integer', 'int', 'number', 'array']).default('string'),
  description: lenientString.optional(),
  required: lenientBoolean.optional(),
  format: lenientString.optional(),
  items: z.object({ format: lenientString.optional() }).optional(),
  alias: lenientString.optional(),
  file_arg: lenientBoolean.optional(),
  file_flag: lenientString.optional(),
};
const STEP_SHAPE = {
  tool: lenientString,
  subcommand: lenientString.default('default'),
  args: z.record(z.string(), z.unknown()).default({}),
  description: lenientString.optional(),
};

/** The keys that Ahma accepts both at the top level of a file and in each subcommand. */
const NODE_SHAPE = {
  name: lenientString,
  description: lenientString.optional(),
  command: lenientString.optional(),
  enabled: lenientBoolean.default(true),
  subcommand: optionalList,
  options: optionalList,
  positional_args: optionalList,
  positional_args_first: lenientBoolean.optional(),
  timeout_seconds: z.number().optional(),
  synchronous: lenientBoolean.optional(),
  force_synchronous: lenientBoolean.optional(),
  sequence: optionalList,
  step_delay_ms: z.number().optional(),
  availability_check: z.unknown().optional(),
  install_instructions: lenientString.optional(),
  guidance_key: lenientString.optional(),
  hints: z.unknown().optional(),
  tool_type: lenientString.optional(),
  livelog: z
    .object({ source_command: lenientString, source_args: z.array(lenientString).default([]) })
    .optional(),
};

export type AhmaOption = z.output<z.ZodObject<typeof OPTION_SHAPE>>;
export type AhmaSequenceStep = z.output<z.ZodObject<typeof STEP_SHAPE>>;
export type AhmaNode = z.output<z.ZodObject<typeof NODE_SHAPE>>;

/** An Ahma command or subcommand that has no subcommands of its own. Each one becomes a Warroom tool. */
export interface AhmaTool {
  name: string;
  /** The chain of nodes from the top level of the file down to this tool. */
  path: AhmaNode[];
  /** The program, followed by the subcommand names. */
  argv: string[];
  /** Whether Ahma joins the argv into a shell script, which it does when the command is `/bin/sh`. */
  viaShell: boolean;
  options: AhmaOption[];
  positionals: AhmaOption[];
  positionalsFirst: boolean;
  sequence: AhmaSequenceStep[];
}

/** Walks a tree of subcommands and returns its leaves. Skips disabled and malformed nodes, with a note. */
export function collectAhmaTools(value: unknown, draft: PolicyDraft, ancestors: AhmaNode[] = []): AhmaTool[] {
  const joinNames = (names: unknown[]) =>
    names.filter((name, index) => index === 0 || name !== 'default').join('_');
  const names = [...ancestors.map(({ name }) => name), getEntryName(value)];
  const node = draft.validate(NODE_SHAPE, value, joinNames(names));
  if (!node) return [];
  const path = [...ancestors, node];
  if (!node.enabled) {
    draft.addNote(joinNames(names), 'Not imported: it is not enabled.');
    return [];
  }
  if (node.subcommand.length > 0) {
    if (node.options.length + node.positional_args.length > 0)
      draft.addNote(
        joinNames(names),
        'Its own options are left out. Only the options of its subcommands are imported.',
      );
    return node.subcommand.flatMap((each) => collectAhmaTools(each, draft, path));
  }

  // A subcommand named `default` takes its parent's name only if it is the file's only subcommand.
  const name =
    ancestors.length === 1 && ancestors[0]?.subcommand.length === 1 ? joinNames(names) : names.join('_');
  const [options, positionals] = [node.options, node.positional_args].map((each) =>
    draft.validateAll(OPTION_SHAPE, each, name),
  );
  const sequence = draft.validateAll(
    STEP_SHAPE,
    path.findLast((each) => each.sequence.length > 0)?.sequence ?? [],
    name,
  );
  if (!options || !positionals || !sequence) return [];
  const program = path[0]?.command?.match(/\S+/g) ?? [];
  const viaShell = program.join(' ') === '/bin/sh';
  const subcommands = path.slice(1).flatMap((each) => (each.name === 'default' ? [] : each.name));
  const argv = [...(viaShell ? [] : program), ...subcommands];
  return [
    {
      name,
      path,
      argv,
      viaShell,
      options,
      positionals,
      positionalsFirst: node.positional_args_first ?? false,
      sequence,
    },
  ];
}

/** Returns the tool's own value for `key`, or else the value of the nearest ancestor that sets it. */
export function getInheritedSetting<Key extends keyof AhmaNode>(
  { path }: AhmaTool,
  key: Key,
): AhmaNode[Key] | undefined {
  return path.findLast((node) => node[key] !== undefined)?.[key];
}
