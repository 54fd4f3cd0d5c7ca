import { z } from 'zod';
import { MIB } from '../../util/quantities.ts';
import {
  anyMappingSchema,
  DAY_MS,
  durationBetween,
  stringOrList,
  strictMapping,
  mimeTypeSchema,
  namedEntries,
  withShortForm,
  optionalSection,
  sizeBetween,
  textSchema,
  scalarTextSchema,
} from './building-blocks.ts';

export const TOOL_NAME = /^[A-Za-z0-9][\w.-]{0,127}$/;
const PARAMETER_NAME = /^(?!__proto__$)(?=.*[A-Za-z0-9])[\w.-]{1,64}$/;

const SCALAR_TYPES = ['string', 'integer', 'number', 'boolean', 'path'] as const;
const scalarSchema = z.union([z.string(), z.number(), z.boolean()], 'Write a string, a number or a boolean.');

const valueRuleKeys = {
  enum: z.array(scalarSchema).min(1).optional().describe('The allowed values.'),
  pattern: z.string().optional().describe('An RE2 expression that the whole value must match.'),
  min: z.number().optional(),
  max: z.number().optional(),
  allowDash: z.boolean().optional().describe('Lets the value start with "-".'),
  mustExist: z.boolean().optional().describe('Refuses a path that does not exist.'),
  absolute: z.boolean().optional().describe('Passes a path as /workspace/….'),
};

export const VALUE_RULE_NAMES = z.object(valueRuleKeys).keyof().options;

const itemsSchema = withShortForm(
  strictMapping({ type: z.enum(SCALAR_TYPES).default('string'), ...valueRuleKeys }),
  ['string'],
  (type) => ({ type }),
);

const parameterSchema = strictMapping({
  type: z.enum([...SCALAR_TYPES, 'array', 'object']).default('string'),
  description: z.string().optional(),
  required: z.boolean().default(false),
  default: z
    .union([scalarSchema, z.array(scalarSchema), anyMappingSchema], 'Write a value of the parameter’s type.')
    .optional(),
  flag: z
    .union([textSchema.min(1), z.array(textSchema).min(1)], 'Write a flag, or a list of words.')
    .optional()
    .describe('The option before the value. -m produces "-m VALUE", and --name= produces "--name=VALUE".'),
  stdin: z.boolean().default(false).describe('Sends the value to standard input.'),
  file: z
    .union(
      [z.boolean(), z.string().regex(/^\.[\w.-]{1,32}$/, 'Write an extension such as .py.')],
      'Write true, or an extension such as .py.',
    )
    .default(false)
    .describe('Passes the path of a temporary file that holds the value.'),
  split: z.boolean().default(false).describe('Splits a string into words at white space.'),
  join: textSchema.optional().describe('Joins an array into one argument, with this separator.'),
  omitEmpty: z.boolean().default(false).describe('Treats "", [] and null as omitted.'),
  items: itemsSchema.optional(),
  schema: anyMappingSchema.optional().describe('For an object: JSON Schema 2020-12.'),
  ...valueRuleKeys,
});

const programKeys = {
  run: z
    .union([scalarTextSchema, z.array(scalarTextSchema).min(1)], 'Write a command line, or a list of words.')
    .optional()
    .describe('The command, which runs without a shell.'),
  script: textSchema.min(1).optional().describe('Text for /bin/sh -c. Arguments are passed as $ARG_<NAME>.'),
};
export const envSchema = namedEntries(
  /^[A-Za-z_]\w*$/,
  'letters, digits and underscores, no digit first',
  scalarTextSchema,
);

const stepSchema = withShortForm(
  strictMapping({ ...programKeys, cwd: textSchema.optional(), env: envSchema }),
  ['string', 'array'],
  (run) => ({
    run,
  }),
);
const bodyKeys = {
  ...programKeys,
  steps: z
    .array(stepSchema)
    .min(1)
    .max(32)
    .optional()
    .describe('Commands that run in order until one fails.'),
};

const conditionSchema = withShortForm(
  strictMapping({ file: textSchema.min(1), contains: textSchema.min(1).max(1024).optional() }),
  ['string'],
  (file) => ({ file }),
);
const variantSchema = strictMapping({
  when: withShortForm(z.array(conditionSchema).min(1).max(16), ['string', 'object'], (one) => [one]).describe(
    'The variant applies if at least one of these files exists.',
  ),
  ...bodyKeys,
});

const outputSchema = withShortForm(
  strictMapping({
    type: z.enum(['text', 'json', 'image', 'audio', 'file', 'content']),
    mimeType: mimeTypeSchema.optional(),
    name: textSchema.min(1).max(255).optional(),
    path: textSchema
      .min(1)
      .optional()
      .describe('A file that the command writes, returned instead of its standard output.'),
  }),
  ['string'],
  (type) => ({ type }),
);

export const toolSchema = strictMapping({
  description: z.string().min(1).describe('The description that the model reads.'),
  ...bodyKeys,
  variants: z
    .array(variantSchema)
    .max(32)
    .default([])
    .describe('Warroom runs the first variant whose "when" file exists.'),
  params: namedEntries(
    PARAMETER_NAME,
    'up to 64 letters, digits, dots, dashes and underscores',
    optionalSection(parameterSchema),
  ),
  cwd: textSchema.default('.'),
  env: envSchema,
  sandbox: z.string().optional(),
  timeout: durationBetween(1, 7 * DAY_MS).default(600_000),
  wait: durationBetween(0, DAY_MS)
    .default(25_000)
    .describe('How long a call blocks before it answers "running".'),
  maxOutput: sizeBetween(256, 16 * MIB).default(32 * 1024),
  output: outputSchema.optional(),
  alerts: z
    .array(
      strictMapping({
        pattern: z.string().min(1),
        level: z.enum(['info', 'warning', 'error']).default('warning'),
      }),
    )
    .max(16)
    .default([]),
  hints: z
    .array(strictMapping({ pattern: z.string().min(1).optional(), hint: z.string().min(1).max(2000) }))
    .max(16)
    .default([])
    .describe('Advice that is added to a failed result if the output matches the pattern.'),
  guidance: stringOrList(z.string())
    .default([])
    .describe('The names of "guidance" entries to append to the description.'),
  acceptRisk: z
    .boolean()
    .default(false)
    .describe('Silences the warnings of "warroom check" about what this tool can run.'),
  annotations: strictMapping({
    title: z.string().optional(),
    readOnlyHint: z.boolean().optional(),
    destructiveHint: z.boolean().optional(),
    idempotentHint: z.boolean().optional(),
    openWorldHint: z.boolean().optional(),
  }).optional(),
});

export type ToolEntry = z.output<typeof toolSchema>;
export type ParameterEntry = z.output<typeof parameterSchema>;
/** The keys that say what a tool or a variant runs: `run`, `script` or `steps`. */
export type BodyEntry = Pick<ToolEntry, keyof typeof bodyKeys>;
export type ProgramEntry = Pick<ToolEntry, keyof typeof programKeys>;
