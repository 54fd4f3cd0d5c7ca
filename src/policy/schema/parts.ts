/** The zod building blocks that the schemas of a policy's sections share. */
import { z } from 'zod';
import { didYouMean } from '../names.ts';
import { formatDuration, formatSize, parseDuration, parseSize } from '../quantities.ts';

export const DAY = 86_400_000;

/** Returns an object schema that rejects unknown keys with a suggestion. `typeError` is shown for a non-mapping. */
export function mapping<Shape extends z.ZodRawShape>(shape: Shape, otherwise?: string) {
  const known = Object.keys(shape);
  const mend = (key: string) => didYouMean(key, known) || ` The keys here are: ${known.join(', ')}.`;
  return z.strictObject(shape, {
    // The message has one line per unknown key, which `convertIssue` splits into separate problems.
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? issue.keys.map((key) => `Unknown key ${JSON.stringify(key)}.${mend(key)}`).join('\n')
        : otherwise,
  });
}

/** Records the types that each short form accepts, because the JSON Schema generator cannot inspect a preprocessor. */
export const shortForms = z.registry<{ anyOf: object[] }>();

/** Extends a schema to accept a short form: a value of one of `types`, which `expand` converts to the long form. */
export function orShort<Schema extends z.ZodType>(
  schema: Schema,
  types: string[],
  expand: (value: unknown) => unknown,
) {
  const typeOf = (value: unknown) =>
    value === null || value === undefined ? 'null' : Array.isArray(value) ? 'array' : typeof value;
  const either = z.preprocess((value) => (types.includes(typeOf(value)) ? expand(value) : value), schema);
  shortForms.add(either, { anyOf: types.map((type) => ({ type })) });
  return either;
}

/** Extends a schema to treat null as an empty mapping, because YAML reads a key with nothing under it as null. */
export function section<Schema extends z.ZodType>(schema: Schema) {
  return orShort(schema, ['null'], () => ({}));
}

/** Returns a list schema that also accepts a single string. */
export function listOf<Schema extends z.ZodType>(item: Schema) {
  return orShort(z.array(item), ['string'], (one) => [one]);
}

/** Returns the schema of a mapping from names to entries. `nameRule` describes `pattern` in error messages. */
export function named<Schema extends z.ZodType>(pattern: RegExp, rule: string, schema: Schema) {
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
export const size = quantity(parseSize, formatSize, 'a size such as 512Mi or 2Gi');
export const duration = quantity(parseDuration, formatDuration, 'a duration such as 30s, 1m30s or 7d');

export const anyMapping = z.record(z.string(), z.unknown(), 'Write a mapping.');
export const text = z.string().refine((value) => !value.includes('\0'), 'This may not hold a NUL character.');
/** Text that may look like a number or a boolean. In commands and `env`, `1.0` and `true` are kept as typed. */
export const word = orShort(text, ['number', 'boolean'], (written) => written);
export const mimeType = z
  .string()
  .regex(/^[\w.+-]+\/[\w.+-]+(\s*;[ -~]*)?$/, 'Write a media type such as image/png.');

/** A list of names or globs. Stars are limited because each one multiplies the time that a failing match can take. */
export const patterns = z.array(
  z
    .string()
    .min(1)
    .max(256)
    .refine((text) => text.split(/\*+/).length <= 5, 'A glob can have four stars at most.'),
);
