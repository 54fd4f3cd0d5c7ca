/** The shape of a policy file. What one part says about another is checked in `compile.ts`. */
import { z } from 'zod';
import { didYouMean, NAME, NAME_RULE } from './names.ts';
import { formatDuration, formatSize, MIB, parseDuration, parseSize } from './quantities.ts';

const DAY = 86_400_000;

function mapping<Shape extends z.ZodRawShape>(shape: Shape) {
  const known = Object.keys(shape);
  const mend = (key: string) => didYouMean(key, known) || ` The keys here are: ${known.join(', ')}.`;
  return z.strictObject(shape, {
    // A line for each key, which `load.ts` takes apart again.
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? issue.keys.map((key) => `Unknown key ${JSON.stringify(key)}.${mend(key)}`).join('\n')
        : undefined,
  });
}

/** YAML reads a heading with nothing under it as null. */
function section<Schema extends z.ZodType>(schema: Schema) {
  return z.preprocess((value) => value ?? {}, schema);
}

function named<Schema extends z.ZodType>(pattern: RegExp, rule: string, schema: Schema) {
  const error = (issue: { code: string }) =>
    issue.code === 'invalid_key' ? `A name here has ${rule}.` : undefined;
  return section(z.record(z.string().regex(pattern), schema, { error }));
}

function quantity(parse: typeof parseSize, format: typeof formatSize, examples: string) {
  return (min: number, max: number) =>
    z.union([z.string(), z.number()], `Write ${examples}.`).transform((written, context) => {
      const value = parse(written);
      if (value !== undefined && value >= min && value <= max) return value;
      const range = `${written} is ${format(value ?? 0)}. It must be from ${format(min)} to ${format(max)}.`;
      context.addIssue(value === undefined ? `Cannot read "${written}". Write ${examples}.` : range);
      return z.NEVER;
    });
}
const size = quantity(parseSize, formatSize, 'a size such as 512Mi or 2Gi');
const duration = quantity(parseDuration, formatDuration, 'a duration such as 30s, 1m30s or 7d');

const text = z.string().refine((value) => !value.includes('\0'), 'This may not hold a NUL character.');
const scalar = z.union([z.string(), z.number(), z.boolean()], 'Write a string, a number or a boolean.');
const workspace = z.enum(['read-write', 'read-only']);

const sandbox = mapping({
  image: z
    .string()
    .regex(/^(?!.*\.\.)[A-Za-z0-9][\w.:/@-]{0,511}$/, 'Write an image name such as python:3.12-slim.')
    .optional(),
  cpus: z
    .number('Write a number of CPUs, such as 0.5 or 2.')
    .min(0.05, 'Write 0.05 or more.')
    .max(1024)
    .default(1),
  memory: size(32 * MIB, 2 ** 44).default(512 * MIB),
  pids: z.int().min(16).max(4_000_000).default(256),
  disk: size(MIB, 2 ** 47).default(1024 * MIB),
  tmp: size(MIB, 2 ** 44).optional(),
  warm: z.int().min(0).max(1000).default(2),
  workspace: workspace.default('read-write'),
  network: z
    .literal('none', 'Rooms have no network in this release. Write "none", or leave it out.')
    .optional(),
  runtime: z.string().min(1).optional(),
});

const SCALAR_TYPES = ['string', 'integer', 'number', 'boolean', 'path'] as const;

const valueRules = {
  enum: z.array(scalar).min(1).optional(),
  pattern: z.string().optional(),
  min: z.number().optional(),
  max: z.number().optional(),
  allowDash: z.boolean().optional(),
  mustExist: z.boolean().optional(),
};

const items = z.preprocess(
  (value) => (typeof value === 'string' ? { type: value } : value),
  mapping({ type: z.enum(SCALAR_TYPES).default('string'), ...valueRules }),
);

const parameter = mapping({
  type: z.enum([...SCALAR_TYPES, 'array']).default('string'),
  description: z.string().optional(),
  required: z.boolean().default(false),
  default: z.union([scalar, z.array(scalar)], 'Write a value of the parameter’s type.').optional(),
  flag: text.min(1).optional(),
  stdin: z.boolean().default(false),
  items: items.optional(),
  ...valueRules,
});

const tool = mapping({
  description: z.string().min(1),
  run: z.union([text, z.array(text).min(1)], 'Write a command line, or a list of words.').optional(),
  script: text.min(1).optional(),
  params: named(
    /^[A-Za-z][\w-]{0,63}$/,
    'letters, digits, dashes and underscores, a letter first',
    section(parameter),
  ),
  cwd: text.default('.'),
  env: named(/^[A-Za-z_]\w*$/, 'letters, digits and underscores, no digit first', text),
  sandbox: z.string().optional(),
  timeout: duration(1, 7 * DAY).default(600_000),
  wait: duration(0, DAY).default(25_000),
  maxOutput: size(256, 16 * MIB).default(32 * 1024),
  alerts: z
    .array(
      mapping({ pattern: z.string().min(1), level: z.enum(['info', 'warning', 'error']).default('warning') }),
    )
    .max(16)
    .default([]),
  annotations: mapping({
    title: z.string().optional(),
    readOnlyHint: z.boolean().optional(),
    destructiveHint: z.boolean().optional(),
    idempotentHint: z.boolean().optional(),
    openWorldHint: z.boolean().optional(),
  }).optional(),
});

const role = mapping({
  description: z.string().optional(),
  tools: z.array(z.string().min(1)),
  deny: z.array(z.string().min(1)).default([]),
  sandbox: z.string().optional(),
  workspace: workspace.optional(),
});

export const policySchema = mapping({
  version: z.literal(1, 'A policy needs "version: 1".'),
  sandboxes: named(NAME, NAME_RULE, section(sandbox)),
  tools: named(/^[A-Za-z0-9][\w.-]{0,127}$/, 'up to 128 letters, digits, dots, dashes and underscores', tool),
  roles: named(NAME, NAME_RULE, role),
  rooms: section(
    mapping({
      idle: duration(100, 365 * DAY).default(900_000),
      retain: duration(100, 36_500 * DAY).default(7 * DAY),
    }),
  ),
  limits: section(
    mapping({
      rooms: z.int().min(1).default(50),
      workspaces: z.int().min(1).optional(),
      concurrentCalls: z.int().min(1).default(32),
      callsPerMinute: z.int().min(1).default(6000),
      cpus: z.number().positive().optional(),
      memory: size(32 * MIB, 2 ** 50).optional(),
    }),
  ),
});

export const DEFAULT_SANDBOX = sandbox.parse({});

export type PolicyFile = z.output<typeof policySchema>;
export type SandboxEntry = z.output<typeof sandbox>;
export type ToolEntry = z.output<typeof tool>;
export type ParameterEntry = z.output<typeof parameter>;
export type RoleEntry = z.output<typeof role>;
