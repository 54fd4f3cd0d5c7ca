/** Compiles the JSON Schema of an object parameter. Validation takes linear time for any value that a caller sends. */
import { createRequire } from 'node:module';
import type { Ajv2020, ErrorObject, Options } from 'ajv/dist/2020.js';
import { RE2JS } from 're2js';
import { getErrorMessage } from '../../errors.ts';
import { quoteForMessage } from '../../util/message-text.ts';
import { isRecord } from '../../util/json-values.ts';
import type { JsonSchema, ObjectSchema } from '../policy.ts';
import type { ProblemReport } from '../problems.ts';

export const JSON_SCHEMA_DIALECT = 'https://json-schema.org/draft/2020-12/schema';
export const MAX_OBJECT_DEPTH = 64;
export const MAX_OBJECT_VALUES = 50_000;

const DEFINITION_REF = /^#\/\$defs\/([\w.-]+)$/;
const FORBIDDEN_KEYWORDS = [
  // These would change their meaning once the schema is embedded in the tool's input schema.
  ...['$id', '$anchor', '$dynamicAnchor', '$dynamicRef', '$recursiveAnchor', '$recursiveRef'],
  // Ajv can take quadratic time for `contains`, and `unevaluatedProperties` misses keys such as "constructor".
  ...['contains', 'unevaluatedProperties'],
  // These are Ajv extensions, which clients do not understand.
  ...['$async', 'nullable'],
];

/** Keywords that authors often write by mistake, each with the JSON Schema keywords to suggest instead. */
const KEYWORD_SUGGESTIONS = new Map([
  ['min', 'minimum, minLength and minItems'],
  ['max', 'maximum, maxLength and maxItems'],
  ['example', 'examples'],
]);

/** A `JSON.stringify` replacer that sorts keys, so that equal objects produce equal text. */
const sortKeys = (_: string, value: unknown) =>
  isRecord(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;

const AJV_OPTIONS = { strict: false, strictSchema: true, validateFormats: false, ownProperties: true };
/** Validates schemas against the JSON Schema meta-schema. It is shared because the meta-schema is slow to compile. */
let metaSchemaValidator: Ajv2020 | undefined;

/** Creates an Ajv instance. Ajv is loaded on first use, because most policies have no object parameters. */
function createAjv(options: Options): Ajv2020 {
  // The cast is safe: this is the module whose types are imported above.
  const ajvModule = createRequire(import.meta.url)('ajv/dist/2020.js') as { Ajv2020: typeof Ajv2020 };
  return new ajvModule.Ajv2020(options);
}

function compileWithRe2(pattern: string) {
  const compiled = RE2JS.compile(RE2JS.translateRegExp(pattern));
  // Ajv caches patterns by the result of `toString`.
  return { test: (text: string) => compiled.test(text), toString: () => pattern };
}

/**
 * Compiles a schema, or throws if it is invalid. Each schema gets its own Ajv instance, because an instance never frees
 * what it has compiled.
 */
function compileValidator(schema: JsonSchema) {
  metaSchemaValidator ??= createAjv(AJV_OPTIONS);
  if (!metaSchemaValidator.validateSchema(schema))
    throw new Error(
      metaSchemaValidator.errors
        ?.slice(0, 1)
        .map(formatAjvError)
        .join()
        .replace('object,boolean', 'a mapping, such as { type: string }'),
    );
  const code = { regExp: Object.assign(compileWithRe2, { code: 'RE2' }) };
  const ajv = createAjv({ ...AJV_OPTIONS, code, multipleOfPrecision: 8, meta: false, validateSchema: false });
  for (const keyword of [...FORBIDDEN_KEYWORDS, 'uniqueItems']) ajv.removeKeyword(keyword);
  // Ajv's built-in `uniqueItems` compares every pair of items, which takes quadratic time.
  ajv.addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    error: { message: 'must not hold an item twice' },
    errors: false,
    validate: (mustBeUnique: boolean, items: unknown[]) =>
      !mustBeUnique || new Set(items.map((item) => JSON.stringify(item, sortKeys))).size === items.length,
  });
  return ajv.compile(schema);
}

/** Returns every string that is the value of `key`, at any depth. */
function collectStrings(key: string, value: unknown): string[] {
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries<unknown>({ ...value }).flatMap(([name, child]) =>
    name === key && typeof child === 'string' ? child : collectStrings(key, child),
  );
}

/**
 * Throws if a `$ref` does not name one of `definitions`, or is recursive. With a recursive definition, even a small
 * value could take exponential time to validate.
 */
function checkReferences(schema: JsonSchema, definitions: JsonSchema): void {
  const verified = new Set<string>();
  const follow = (from: unknown, ancestors: string[]) => {
    for (const reference of collectStrings('$ref', from)) {
      const name = DEFINITION_REF.exec(reference)?.[1];
      if (name === undefined || !Object.hasOwn(definitions, name))
        throw new Error(`${quoteForMessage(reference)} is not one of its $defs. Write #/$defs/NAME`);
      if (ancestors.includes(name)) throw new Error(`${quoteForMessage(name)} refers to itself`);
      if (!verified.has(name)) follow(definitions[name], [...ancestors, name]);
      verified.add(name);
    }
  };
  follow(schema, []);
}

function formatAjvError({ instancePath, message = 'is not valid', params }: ErrorObject): string {
  const { additionalProperty, allowedValues } = params as Record<string, unknown>;
  const location = instancePath && `at ${quoteForMessage(instancePath)} `;
  if (typeof additionalProperty === 'string')
    return `${location}may not have ${quoteForMessage(additionalProperty)}`;
  return location + (allowedValues ? `must be one of ${JSON.stringify(allowedValues)}` : message);
}

/** Checks the limits that apply to every object parameter. Returns the problem, or `undefined` if there is none. */
export function findObjectLimitProblem(value: unknown): string | undefined {
  if (!isRecord(value)) return 'must be an object';
  let [level, count]: [unknown[], number] = [[value], 0];
  for (let depth = 0; level.length > 0; depth++) {
    const containers = level.filter((each) => typeof each === 'object' && each !== null);
    if (depth === MAX_OBJECT_DEPTH && containers.length > 0)
      return `is nested over ${MAX_OBJECT_DEPTH} levels deep`;
    // `JSON.parse` reads a number such as 1e999 as Infinity, which `JSON.stringify` cannot write back.
    if (level.some((each) => typeof each === 'number' && !Number.isFinite(each)))
      return 'holds a number that is too large';
    const children = containers.map((each): unknown[] => (Array.isArray(each) ? each : Object.values(each)));
    count += children.reduce((sum, { length }) => sum + length, 0);
    if (count > MAX_OBJECT_VALUES) return `holds more than ${MAX_OBJECT_VALUES} values`;
    level = children.flat();
  }
  return undefined;
}

function describeSchemaError(error: unknown): string {
  const message = getErrorMessage(error).replace(/^strict mode: /, '');
  const keyword = FORBIDDEN_KEYWORDS.find((each) => message === `unknown keyword: "${each}"`);
  if (keyword) return `${keyword} cannot be used here`;
  const suggestion = KEYWORD_SUGGESTIONS.get(/^unknown keyword: "(.*)"$/.exec(message)?.[1] ?? '');
  return suggestion ? `${message}. JSON Schema has ${suggestion}` : message;
}

/** Compiles an object parameter's schema. If it is invalid, reports the error and returns one that accepts anything. */
export function compileObjectSchema(source: JsonSchema, report: ProblemReport): ObjectSchema {
  const { $schema = JSON_SCHEMA_DIALECT, $defs, ...rest } = source;
  const schema = { type: 'object', ...rest };
  const definitions = isRecord($defs) ? $defs : {};
  try {
    if ($schema !== JSON_SCHEMA_DIALECT)
      throw new Error('it must use JSON Schema 2020-12. Leave $schema out');
    if (schema.type !== 'object') throw new Error('its type must be "object"');
    checkReferences(source, definitions);
    const validate = compileValidator({ ...schema, $defs });
    const problemOf = (value: unknown) => {
      try {
        const error = validate(value) ? undefined : validate.errors?.at(-1);
        return error && formatAjvError(error);
      } catch {
        // Ajv can throw when it compares the value with an object in "enum" or "const", because it calls a key such as
        // "valueOf" as a method.
        return 'is not one of the values that its schema allows';
      }
    };
    return { schema, definitions, findProblem: problemOf };
  } catch (error) {
    report.error(`This schema is not usable: ${describeSchemaError(error)}.`);
    return { schema, definitions, findProblem: () => undefined };
  }
}
