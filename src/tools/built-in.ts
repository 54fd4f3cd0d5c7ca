import { z } from 'zod';
import { type CallResult, outputSchema } from '../calls/result.ts';
import type { ActionContext, DelegatingTool, RunnableTool, Tool, ToolMetadata } from '../calls/tool.ts';
import { Refusal } from '../errors.ts';
import type { JsonSchema } from '../policy/policy.ts';
import { didYouMean, quoted } from '../policy/names.ts';
import type { Annotations, Role } from '../policy/policy.ts';
import type { Lane } from '../rooms/call-counter.ts';
import type { Redactor } from '../secrets/redactor.ts';

/** Creates a built-in tool under the name that the tool registry assigns to it. */
export type BuiltIn = (name: string) => Tool;

interface Definition<Shape extends z.ZodRawShape> {
  description: string;
  input: Shape;
  /** The fields of the result, each with its JSON type or its full schema. */
  output: Record<string, string | JsonSchema>;
  annotations: Annotations;
  /** Decides which limits apply to the call. Defaults to `work`. */
  lane?: Lane;
  /** The arguments that hold content, which the audit log omits. */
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

/**
 * Throws a `Refusal` if `value` contains a secret. Use it for stored values that cannot be redacted because they only
 * work unchanged.
 */
export function assertNoSecret(redactor: Redactor, what: string, value: unknown): void {
  if (redactor.findsSecretIn(value))
    throw new Refusal(
      'invalid_arguments',
      `There is a secret in ${what}, which would be stored and shown to others. Remove it.`,
    );
}

/** Describes a validation issue with the same wording as the argument errors of the policy's commands. */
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

/** Returns the validated arguments, or throws a `Refusal` that lists up to ten problems. */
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
  name: string,
  definition: Described<Shape>,
  input: z.ZodObject,
): ToolMetadata {
  const { description, annotations } = definition;
  const inputSchema: JsonSchema = { ...z.toJSONSchema(input, { io: 'input' }), $schema: undefined };
  const fields = Object.entries(definition.output).map(
    ([field, type]) => [field, typeof type === 'string' ? { type } : type] as const,
  );
  return {
    listing: {
      name,
      description,
      annotations,
      inputSchema,
      outputSchema: outputSchema(Object.fromEntries(fields)),
    },
    builtIn: true,
    lane: definition.lane ?? 'work',
    unaudited: definition.unaudited ?? [],
  };
}

/** Defines a built-in tool. The dispatcher calls `run` once the arguments are validated and the call is admitted. */
export function builtIn<Shape extends z.ZodRawShape>(definition: Definition<Shape>): BuiltIn {
  const input = z.strictObject(definition.input);
  return (name): RunnableTool => ({
    ...toolOf(name, definition, input),
    bind(rawArgs) {
      const args = parseArguments(input, rawArgs);
      return { kind: 'action', run: async (context) => definition.run(args, context) };
    },
  });
}

/** Defines a built-in tool that only forwards to another tool. The call is admitted and audited as that other tool. */
export function delegating<Shape extends z.ZodRawShape>(
  definition: Described<Shape> & {
    delegate: (
      args: z.output<z.ZodObject<Shape>>,
      role: Role,
    ) => { name: string; args: Record<string, unknown> };
  },
): BuiltIn {
  const input = z.strictObject(definition.input);
  return (name): DelegatingTool => ({
    ...toolOf(name, definition, input),
    unaudited: ['arguments'],
    delegate: (rawArgs, role) => definition.delegate(parseArguments(input, rawArgs), role),
  });
}
