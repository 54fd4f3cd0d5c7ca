/** The JSON Schema of an object parameter. Whatever a caller sends, checking it takes linear time. */
import { createRequire } from 'node:module';
import type { Ajv2020, ErrorObject, Options } from 'ajv/dist/2020.js';
import { RE2JS } from 're2js';
import { messageOf } from '../../errors.ts';
import { quoted } from '../names.ts';
import { isRecord } from '../nesting.ts';
import type { JsonSchema, Shape } from '../policy.ts';
import type { Report } from '../problems.ts';

export const DIALECT = 'https://json-schema.org/draft/2020-12/schema';
export const MAX_OBJECT_DEPTH = 64;
export const MAX_OBJECT_VALUES = 50_000;

const DEFINITION = /^#\/\$defs\/([\w.-]+)$/;
const REFUSED = [
  // They would mean something else once the schema is a part of its tool's.
  ...['$id', '$anchor', '$dynamicAnchor', '$dynamicRef', '$recursiveAnchor', '$recursiveRef'],
  // Ajv can take quadratic time for the first, and lets keys such as "constructor" past the second.
  ...['contains', 'unevaluatedProperties'],
  // Ajv's own, which clients do not know.
  ...['$async', 'nullable'],
];

/** What is written out of habit, with what is meant. */
const HABITS = new Map([
  ['min', 'minimum, minLength and minItems'],
  ['max', 'maximum, maxLength and maxItems'],
  ['example', 'examples'],
]);

const sortedKeys = (_: string, value: unknown) =>
  isRecord(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;

const OPTIONS = { strict: false, strictSchema: true, validateFormats: false, ownProperties: true };
/** It knows JSON Schema's own schema, which takes long to compile. */
let judge: Ajv2020 | undefined;

/** Most policies have no schema, so Ajv is loaded at the first. */
function newAjv(options: Options): Ajv2020 {
  // The cast is safe: it is the module whose types are imported above.
  const loaded = createRequire(import.meta.url)('ajv/dist/2020.js') as { Ajv2020: typeof Ajv2020 };
  return new loaded.Ajv2020(options);
}

function regExp(pattern: string) {
  const compiled = RE2JS.compile(RE2JS.translateRegExp(pattern));
  // Ajv tells patterns apart by their text.
  return { test: (text: string) => compiled.test(text), toString: () => pattern };
}

/** Each schema has an Ajv of its own, since one keeps all that it has compiled. */
function validatorOf(schema: JsonSchema) {
  judge ??= newAjv(OPTIONS);
  if (!judge.validateSchema(schema))
    throw new Error(
      judge.errors
        ?.slice(0, 1)
        .map(describe)
        .join()
        .replace('object,boolean', 'a mapping, such as { type: string }'),
    );
  const code = { regExp: Object.assign(regExp, { code: 'RE2' }) };
  const ajv = newAjv({ ...OPTIONS, code, multipleOfPrecision: 8, meta: false, validateSchema: false });
  for (const keyword of [...REFUSED, 'uniqueItems']) ajv.removeKeyword(keyword);
  // Ajv's own compares each item with every other.
  ajv.addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    error: { message: 'must not hold an item twice' },
    errors: false,
    validate: (wanted: boolean, items: unknown[]) =>
      !wanted || new Set(items.map((item) => JSON.stringify(item, sortedKeys))).size === items.length,
  });
  return ajv.compile(schema);
}

/** The texts that stand under a key, at any depth. */
function textsUnder(key: string, value: unknown): string[] {
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries<unknown>({ ...value }).flatMap(([name, each]) =>
    name === key && typeof each === 'string' ? each : textsUnder(key, each),
  );
}

/** With a definition that holds itself, a small value could take exponential time. */
function checkReferences(schema: JsonSchema, definitions: JsonSchema): void {
  const cleared = new Set<string>();
  const follow = (from: unknown, trail: string[]) => {
    for (const reference of textsUnder('$ref', from)) {
      const name = DEFINITION.exec(reference)?.[1];
      if (name === undefined || !Object.hasOwn(definitions, name))
        throw new Error(`${quoted(reference)} is none of its $defs. Write #/$defs/NAME`);
      if (trail.includes(name)) throw new Error(`${quoted(name)} refers to itself`);
      if (!cleared.has(name)) follow(definitions[name], [...trail, name]);
      cleared.add(name);
    }
  };
  follow(schema, []);
}

function describe({ instancePath, message = 'is not valid', params }: ErrorObject): string {
  const { additionalProperty, allowedValues } = params as Record<string, unknown>;
  const place = instancePath && `at ${quoted(instancePath)} `;
  if (typeof additionalProperty === 'string') return `${place}may not have ${quoted(additionalProperty)}`;
  return place + (allowedValues ? `must be one of ${JSON.stringify(allowedValues)}` : message);
}

/** What keeps a value from being any object parameter's. */
export function objectProblem(value: unknown): string | undefined {
  if (!isRecord(value)) return 'must be an object';
  let [level, count]: [unknown[], number] = [[value], 0];
  for (let depth = 0; level.length > 0; depth++) {
    const nests = level.filter((each) => typeof each === 'object' && each !== null);
    if (depth === MAX_OBJECT_DEPTH && nests.length > 0)
      return `is nested over ${MAX_OBJECT_DEPTH} levels deep`;
    // JSON can spell one that it cannot write again.
    if (level.some((each) => typeof each === 'number' && !Number.isFinite(each)))
      return 'holds a number that is too large';
    const parts = nests.map((each): unknown[] => (Array.isArray(each) ? each : Object.values(each)));
    count += parts.reduce((sum, { length }) => sum + length, 0);
    if (count > MAX_OBJECT_VALUES) return `holds more than ${MAX_OBJECT_VALUES} values`;
    level = parts.flat();
  }
  return undefined;
}

function whyUnusable(error: unknown): string {
  const message = messageOf(error).replace(/^strict mode: /, '');
  const keyword = REFUSED.find((each) => message === `unknown keyword: "${each}"`);
  if (keyword) return `${keyword} cannot be used here`;
  const meant = HABITS.get(/^unknown keyword: "(.*)"$/.exec(message)?.[1] ?? '');
  return meant ? `${message}. JSON Schema has ${meant}` : message;
}

export function compileShape(written: JsonSchema, report: Report): Shape {
  const { $schema = DIALECT, $defs, ...rest } = written;
  const schema = { type: 'object', ...rest };
  const definitions = isRecord($defs) ? $defs : {};
  try {
    if ($schema !== DIALECT) throw new Error('it must be of JSON Schema 2020-12. Leave $schema out');
    if (schema.type !== 'object') throw new Error('its type must be "object"');
    checkReferences(written, definitions);
    const validate = validatorOf({ ...schema, $defs });
    const problemOf = (value: unknown) => {
      try {
        const error = validate(value) ? undefined : validate.errors?.at(-1);
        return error && describe(error);
      } catch {
        // Comparing with an object of "enum" or "const" calls a key such as "valueOf".
        return 'is none of the values that its schema allows';
      }
    };
    return { schema, definitions, problemOf };
  } catch (error) {
    report.error(`This schema is not usable: ${whyUnusable(error)}.`);
    return { schema, definitions, problemOf: () => undefined };
  }
}
