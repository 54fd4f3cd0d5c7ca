/** What the schemas of a policy's sections are made of. */
import { z } from 'zod';
import { didYouMean } from '../names.ts';
import { formatDuration, formatSize, parseDuration, parseSize } from '../quantities.ts';

export const DAY = 86_400_000;

export function mapping<Shape extends z.ZodRawShape>(shape: Shape, otherwise?: string) {
  const known = Object.keys(shape);
  const mend = (key: string) => didYouMean(key, known) || ` The keys here are: ${known.join(', ')}.`;
  return z.strictObject(shape, {
    // A line for each key, which `document.ts` takes apart again.
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? issue.keys.map((key) => `Unknown key ${JSON.stringify(key)}.${mend(key)}`).join('\n')
        : otherwise,
  });
}

/** Marks what a short form accepts, for the JSON Schema, which cannot see into a function. */
export const shortForms = z.registry<{ anyOf: object[] }>();

/** Takes a short form as well, which `expand` turns into the long one. */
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

/** YAML reads a heading with nothing under it as null. */
export function section<Schema extends z.ZodType>(schema: Schema) {
  return orShort(schema, ['null'], () => ({}));
}

export function listOf<Schema extends z.ZodType>(item: Schema) {
  return orShort(z.array(item), ['string'], (one) => [one]);
}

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
/** The reader keeps `1.0` and `true` as they were typed where one of these stands. */
export const word = orShort(text, ['number', 'boolean'], (written) => written);
export const mimeType = z
  .string()
  .regex(/^[\w.+-]+\/[\w.+-]+(\s*;[ -~]*)?$/, 'Write a media type such as image/png.');

/** Each star multiplies the time that a failing match can take. */
export const patterns = z.array(
  z
    .string()
    .min(1)
    .max(256)
    .refine((text) => text.split(/\*+/).length <= 5, 'A glob has four stars at most.'),
);
