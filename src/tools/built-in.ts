import { z } from 'zod';
import { type CallResult, outputSchema } from '../calls/result.ts';
import type { ActionContext, Bound, Tool } from '../calls/tool.ts';
import { Refusal } from '../errors.ts';
import type { JsonSchema } from '../policy/policy.ts';
import { didYouMean, quoted } from '../policy/names.ts';
import type { Annotations, Role } from '../policy/policy.ts';
import type { Lane } from '../rooms/call-counter.ts';
import type { Redactor } from '../secrets/redactor.ts';

export type BuiltIn = (name: string) => Tool;

interface Definition<Shape extends z.ZodRawShape> {
  description: string;
  input: Shape;
  /** The fields of its result, each with its JSON type or its schema. */
  output: Record<string, string | JsonSchema>;
  annotations: Annotations;
  lane?: Lane;
  unaudited?: string[];
  run: (args: z.output<z.ZodObject<Shape>>, context: ActionContext) => CallResult | Promise<CallResult>;
}

const KINDS: Record<string, string> = {
  int: 'a whole number',
  boolean: 'true or false',
  array: 'an array',
  object: 'an object',
};

export const READS: Annotations = { readOnlyHint: true, openWorldHint: false };
export const CHANGES: Annotations = { readOnlyHint: false, destructiveHint: true, openWorldHint: false };

export const ADDS: Annotations = { ...CHANGES, destructiveHint: false };

export const textUpTo = (bytes: number) =>
  z
    .string()
    .min(1)
    .refine((text) => Buffer.byteLength(text) <= bytes, `must have at most ${bytes / 1024} KiB`);

export function succeeded<Data extends Record<string, unknown>>(text: string, data: Data): CallResult<Data> {
  return { text, data: { status: 'succeeded', ...data } };
}

/** For what is stored and must stay exact to work, and so cannot be redacted. */
export function assertNoSecret(redactor: Redactor, what: string, value: unknown): void {
  if (redactor.findsSecretIn(value))
    throw new Refusal(
      'invalid_arguments',
      `A secret is in ${what}, which would be stored and shown to others. Leave it out.`,
    );
}

/** In the words that a policy's tools use. */
function wording(issue: z.core.$ZodRawIssue): string {
  if (issue.input === undefined) return 'is required';
  const unit =
    'origin' in issue && issue.origin === 'array'
      ? ' items'
      : 'origin' in issue && issue.origin === 'string'
        ? ' characters'
        : '';
  switch (issue.code) {
    case 'invalid_type':
      return `must be ${KINDS[issue.expected] ?? `a ${issue.expected}`}${issue.input === null ? ', and not null' : ''}`;
    case 'invalid_value':
      return `must be one of ${issue.values.map((each) => JSON.stringify(each)).join(', ')}`;
    case 'too_small':
      return unit ? 'must not be empty' : `must be at least ${issue.minimum}`;
    case 'too_big':
      return `must ${unit ? 'have' : 'be'} at most ${issue.maximum}${unit}`;
    case 'invalid_format':
      return `must match ${String(issue.pattern)}`;
    case 'unrecognized_keys':
      return `has no key ${quoted(issue.keys[0] ?? '')}`;
    default:
      return 'is not valid';
  }
}

function parseArguments<Schema extends z.ZodObject>(schema: Schema, args: unknown): z.output<Schema> {
  const parsed = schema.safeParse(args, { error: wording });
  if (parsed.success) return parsed.data;
  const known = Object.keys(schema.shape);
  const problems = parsed.error.issues.slice(0, 10).map((issue) => {
    if (issue.code !== 'unrecognized_keys' || issue.path.length > 0)
      return `"${issue.path.join('.')}" ${issue.message.slice(0, 200)}.`;
    const [key = ''] = issue.keys;
    return `There is no parameter ${quoted(key)}.${didYouMean(key, known) || ` The parameters are: ${known.join(', ') || 'none'}.`}`;
  });
  throw new Refusal('invalid_arguments', problems.join(' '));
}

type Described<Shape extends z.ZodRawShape> = Omit<Definition<Shape>, 'run'>;

function toolOf<Shape extends z.ZodRawShape>(
  definition: Described<Shape>,
  bind: (args: z.output<z.ZodObject<Shape>>, role: Role) => Bound,
): BuiltIn {
  const { description, annotations, lane = 'work', unaudited = [] } = definition;
  const input = z.strictObject(definition.input);
  const inputSchema: JsonSchema = { ...z.toJSONSchema(input, { io: 'input' }), $schema: undefined };
  const fields = Object.entries(definition.output).map(
    ([name, type]) => [name, typeof type === 'string' ? { type } : type] as const,
  );
  return (name) => ({
    listing: {
      name,
      description,
      annotations,
      inputSchema,
      outputSchema: outputSchema(Object.fromEntries(fields)),
    },
    builtIn: true,
    lane,
    unaudited,
    bind: (args, role) => bind(parseArguments(input, args), role),
  });
}

export function builtIn<Shape extends z.ZodRawShape>(definition: Definition<Shape>): BuiltIn {
  return toolOf(definition, (args) => ({
    kind: 'action',
    run: async (context) => definition.run(args, context),
  }));
}

/** A tool that only names another, under whose name the call is admitted and recorded. */
export function delegating<Shape extends z.ZodRawShape>(
  definition: Described<Shape> & {
    delegate: (
      args: z.output<z.ZodObject<Shape>>,
      role: Role,
    ) => { name: string; args: Record<string, unknown> };
  },
): BuiltIn {
  const described = { ...definition, unaudited: ['arguments'] };
  return toolOf(described, (args, role) => ({ kind: 'delegation', ...definition.delegate(args, role) }));
}
