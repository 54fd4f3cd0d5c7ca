import { z } from 'zod';
import { type CallResult, buildOutputSchema } from '../calls/result.ts';
import type { ActionContext, DelegatingTool, RunnableTool, Tool, ToolMetadata } from '../calls/tool.ts';
import { Refusal } from '../errors.ts';
import type { JsonSchema } from '../policy/policy.ts';
import { didYouMean, quoteForMessage } from '../util/message-text.ts';
import type { CommandAnnotations, Role } from '../policy/policy.ts';
import type { CallClass } from '../rooms/limits/call-counter.ts';
import type { Redactor } from '../secrets/redactor.ts';

/** Creates a built-in tool under the name that the tool registry assigns to it. */
export type BuiltInToolFactory = (name: string) => Tool;

interface BuiltInToolSpec<Shape extends z.ZodRawShape> {
  description: string;
  input: Shape;
  /** The fields of the result, each with its JSON type or its full schema. */
  output: Record<string, string | JsonSchema>;
  annotations: CommandAnnotations;
  /** Decides which limits apply to the call. Defaults to `work`. */
  callClass?: CallClass;
  /** The arguments that hold content, which the audit log omits. */
  unauditedArgs?: string[];
  run: (args: z.output<z.ZodObject<Shape>>, context: ActionContext) => CallResult | Promise<CallResult>;
}

const TYPE_DESCRIPTIONS: Record<string, string> = {
  int: 'a whole number',
  boolean: 'true or false',
  array: 'an array',
  object: 'an object',
};

export const READ_ONLY_HINTS: CommandAnnotations = { readOnlyHint: true, openWorldHint: false };
export const DESTRUCTIVE_HINTS: CommandAnnotations = {
  readOnlyHint: false,
  destructiveHint: true,
  openWorldHint: false,
};

export const ADDITIVE_HINTS: CommandAnnotations = { ...DESTRUCTIVE_HINTS, destructiveHint: false };

export const boundedTextSchema = (maxBytes: number) =>
  z
    .string()
    .min(1)
    .refine((text) => Buffer.byteLength(text) <= maxBytes, `must have at most ${maxBytes / 1024} KiB`);

export function successResult<Data extends Record<string, unknown>>(
  text: string,
  data: Data,
): CallResult<Data> {
  return { text, data: { status: 'succeeded', ...data } };
}

/**
 * Throws a `Refusal` if `value` contains a secret. Use it for stored values that cannot be redacted because they only
 * work unchanged.
 */
export function assertNoSecret(redactor: Redactor, label: string, value: unknown): void {
  if (redactor.hasSecret(value))
    throw new Refusal(
      'invalid_arguments',
      `There is a secret in ${label}, which would be stored and shown to others. Remove it.`,
    );
}

/** Describes a validation issue with the same wording as the argument errors of the policy's commands. */
function describeIssue(issue: z.core.$ZodRawIssue): string {
  if (issue.input === undefined) return 'is required';
  const unit =
    'origin' in issue && issue.origin === 'array'
      ? ' items'
      : 'origin' in issue && issue.origin === 'string'
        ? ' characters'
        : '';
  switch (issue.code) {
    case 'invalid_type':
      return `must be ${TYPE_DESCRIPTIONS[issue.expected] ?? `a ${issue.expected}`}${issue.input === null ? ', and not null' : ''}`;
    case 'invalid_value':
      return `must be one of ${issue.values.map((each) => JSON.stringify(each)).join(', ')}`;
    case 'too_small':
      return unit ? 'must not be empty' : `must be at least ${issue.minimum}`;
    case 'too_big':
      return `must ${unit ? 'have' : 'be'} at most ${issue.maximum}${unit}`;
    case 'invalid_format':
      return `must match ${String(issue.pattern)}`;
    case 'unrecognized_keys':
      return `has no key ${quoteForMessage(issue.keys[0] ?? '')}`;
    default:
      return 'is not valid';
  }
}

/** Returns the validated arguments, or throws a `Refusal` that lists up to ten problems. */
function parseArguments<Schema extends z.ZodObject>(schema: Schema, args: unknown): z.output<Schema> {
  const parsed = schema.safeParse(args, { error: describeIssue });
  if (parsed.success) return parsed.data;
  const parameterNames = Object.keys(schema.shape);
  const problems = parsed.error.issues.slice(0, 10).map((issue) => {
    if (issue.code !== 'unrecognized_keys' || issue.path.length > 0)
      return `"${issue.path.join('.')}" ${issue.message.slice(0, 200)}.`;
    const [key = ''] = issue.keys;
    return `There is no parameter ${quoteForMessage(key)}.${didYouMean(key, parameterNames) || ` The parameters are: ${parameterNames.join(', ') || 'none'}.`}`;
  });
  throw new Refusal('invalid_arguments', problems.join(' '));
}

type ToolSpecWithoutRun<Shape extends z.ZodRawShape> = Omit<BuiltInToolSpec<Shape>, 'run'>;

function buildToolMetadata<Shape extends z.ZodRawShape>(
  name: string,
  spec: ToolSpecWithoutRun<Shape>,
  input: z.ZodObject,
): ToolMetadata {
  const { description, annotations } = spec;
  const inputSchema: JsonSchema = {
    // Gemini refuses `propertyNames`.
    ...z.toJSONSchema(input, { io: 'input', override: ({ jsonSchema }) => delete jsonSchema.propertyNames }),
    $schema: undefined,
  };
  const fields = Object.entries(spec.output).map(
    ([field, type]) => [field, typeof type === 'string' ? { type } : type] as const,
  );
  return {
    definition: {
      name,
      description,
      annotations,
      inputSchema,
      outputSchema: buildOutputSchema(Object.fromEntries(fields)),
    },
    isBuiltIn: true,
    callClass: spec.callClass ?? 'work',
    unauditedArguments: spec.unauditedArgs ?? [],
  };
}

/** Defines a built-in tool. The dispatcher calls `run` once the arguments are validated and the call is admitted. */
export function defineBuiltInTool<Shape extends z.ZodRawShape>(
  spec: BuiltInToolSpec<Shape>,
): BuiltInToolFactory {
  const input = z.strictObject(spec.input);
  return (name): RunnableTool => ({
    ...buildToolMetadata(name, spec, input),
    bind(rawArgs) {
      const args = parseArguments(input, rawArgs);
      return { kind: 'action', run: async (context) => spec.run(args, context) };
    },
  });
}

/** Defines a built-in tool that only forwards to another tool. The call is admitted and audited as that other tool. */
export function defineDelegatingTool<Shape extends z.ZodRawShape>(
  spec: ToolSpecWithoutRun<Shape> & {
    delegate: (
      args: z.output<z.ZodObject<Shape>>,
      role: Role,
    ) => { name: string; args: Record<string, unknown> };
  },
): BuiltInToolFactory {
  const input = z.strictObject(spec.input);
  return (name): DelegatingTool => ({
    ...buildToolMetadata(name, spec, input),
    unauditedArguments: ['arguments'],
    delegate: (rawArgs, role) => spec.delegate(parseArguments(input, rawArgs), role),
  });
}
