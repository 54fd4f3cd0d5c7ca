/** The zod building blocks that the schemas of a policy's sections share. */
import { z } from 'zod';
import { didYouMean } from '../../util/message-text.ts';
import { formatDuration, formatSize, parseDuration, parseSize } from '../../util/quantities.ts';

export const DAY_MS = 86_400_000;

/** Returns an object schema that rejects unknown keys with a suggestion. `typeError` is shown for a non-mapping. */
export function strictMapping<Shape extends z.ZodRawShape>(shape: Shape, typeError?: string) {
  const knownKeys = Object.keys(shape);
  const suggestFix = (key: string) =>
    didYouMean(key, knownKeys) || ` The keys here are: ${knownKeys.join(', ')}.`;
  return z.strictObject(shape, {
    // The message has one line per unknown key, which `convertIssue` splits into separate problems.
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? issue.keys.map((key) => `Unknown key ${JSON.stringify(key)}.${suggestFix(key)}`).join('\n')
        : typeError,
  });
}

/** Records the types that each short form accepts, because the JSON Schema generator cannot inspect a preprocessor. */
export const shortForms = z.registry<{ anyOf: object[] }>();

/** Extends a schema to accept a short form: a value of one of `types`, which `expand` converts to the long form. */
export function withShortForm<Schema extends z.ZodType>(
  schema: Schema,
  types: string[],
  expand: (value: unknown) => unknown,
) {
  const getJsonType = (value: unknown) =>
    value === null || value === undefined ? 'null' : Array.isArray(value) ? 'array' : typeof value;
  const combined = z.preprocess(
    (value) => (types.includes(getJsonType(value)) ? expand(value) : value),
    schema,
  );
  shortForms.add(combined, { anyOf: types.map((type) => ({ type })) });
  return combined;
}

/** Extends a schema to treat null as an empty mapping, because YAML reads a key with nothing under it as null. */
export function optionalSection<Schema extends z.ZodType>(schema: Schema) {
  return withShortForm(schema, ['null'], () => ({}));
}

/** Returns a list schema that also accepts a single string. */
export function stringOrList<Schema extends z.ZodType>(item: Schema) {
  return withShortForm(z.array(item), ['string'], (one) => [one]);
}

/** Returns the schema of a mapping from names to entries. `nameRule` describes `pattern` in error messages. */
export function namedEntries<Schema extends z.ZodType>(pattern: RegExp, nameRule: string, schema: Schema) {
  const error = (issue: { code: string }) =>
    issue.code === 'invalid_key' ? `A name here has ${nameRule}.` : undefined;
  return optionalSection(z.record(z.string().regex(pattern), schema, { error }));
}

function createQuantitySchema(parse: typeof parseSize, format: typeof formatSize, examples: string) {
  return (min: number, max: number) =>
    z.union([z.string(), z.number()], `Write ${examples}.`).transform((input, context) => {
      const value = parse(input);
      if (value !== undefined && value >= min && value <= max) return value;
      const rangeMessage = `${input} is ${format(value ?? 0)}. It must be from ${format(min)} to ${format(max)}.`;
      context.addIssue(value === undefined ? `Cannot read "${input}". Write ${examples}.` : rangeMessage);
      return z.NEVER;
    });
}
export const sizeBetween = createQuantitySchema(parseSize, formatSize, 'a size such as 512Mi or 2Gi');
export const durationBetween = createQuantitySchema(
  parseDuration,
  formatDuration,
  'a duration such as 30s, 1m30s or 7d',
);

export const anyMappingSchema = z.record(z.string(), z.unknown(), 'Write a mapping.');
export const textSchema = z
  .string()
  .refine((value) => !value.includes('\0'), 'This may not hold a NUL character.');
/** Text that may look like a number or a boolean. In commands and `env`, `1.0` and `true` are kept as typed. */
export const scalarTextSchema = withShortForm(textSchema, ['number', 'boolean'], (input) => input);
export const mimeTypeSchema = z
  .string()
  .regex(/^[\w.+-]+\/[\w.+-]+(\s*;[ -~]*)?$/, 'Write a media type such as image/png.');

/** A list of names or globs. Stars are limited because each one multiplies the time that a failing match can take. */
export const globListSchema = z.array(
  z
    .string()
    .min(1)
    .max(256)
    .refine((text) => text.split(/\*+/).length <= 5, 'A glob can have four stars at most.'),
);
