/** The JSON Schema of an object parameter. Whatever a caller sends, checking it takes linear time. */
import { Ajv2020, type ErrorObject } from 'ajv/dist/2020.js';
import { RE2JS } from 're2js';
import { messageOf } from '../../errors.ts';
import { quoted } from '../names.ts';
import { isDeeperThan, isRecord } from '../nesting.ts';
import type { JsonSchema, Shape } from '../policy.ts';
import type { Report } from '../problems.ts';

export const DIALECT = 'https://json-schema.org/draft/2020-12/schema';
export const MAX_OBJECT_DEPTH = 64;

const DEFINITION = /^#\/\$defs\/([\w.-]+)$/;
/** They would mean something else once the schema is a part of its tool's. */
const POSITIONAL = ['$id', '$anchor', '$dynamicAnchor', '$dynamicRef'];

const sortedKeys = (_: string, value: unknown) =>
  isRecord(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;

function validator(): Ajv2020 {
  const regExp = (pattern: string) => {
    const compiled = RE2JS.compile(RE2JS.translateRegExp(pattern));
    // Ajv tells patterns apart by their text.
    return { test: (text: string) => compiled.test(text), toString: () => pattern };
  };
  const ajv = new Ajv2020({
    code: { regExp: Object.assign(regExp, { code: 'RE2' }) },
    strict: false,
    strictSchema: true,
    validateFormats: false,
    ownProperties: true,
    addUsedSchema: false,
  });
  // Ajv's own compares each item with every other.
  return ajv.removeKeyword('uniqueItems').addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    error: { message: 'must not hold an item twice' },
    errors: false,
    validate: (wanted: boolean, items: unknown[]) =>
      !wanted || new Set(items.map((item) => JSON.stringify(item, sortedKeys))).size === items.length,
  });
}
let ajv: Ajv2020 | undefined;

/** The texts that stand under a key, at any depth. */
function textsUnder(key: string, value: unknown): string[] {
  if (typeof value !== 'object' || value === null) return [];
  return Object.entries<unknown>({ ...value }).flatMap(([name, each]) =>
    name === key && typeof each === 'string' ? each : textsUnder(key, each),
  );
}

/** With a definition that holds itself, a small value could take exponential time. */
function checkReferences(schema: JsonSchema, definitions: JsonSchema): void {
  const positional = POSITIONAL.find((key) => textsUnder(key, schema).length > 0);
  if (positional) throw new Error(`${positional} cannot be used. Name the part under $defs`);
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

function describe({ instancePath, message, params }: ErrorObject): string {
  const {
    additionalProperty,
    unevaluatedProperty = additionalProperty,
    allowedValues,
  } = params as Record<string, unknown>;
  const place = instancePath && `at ${quoted(instancePath)} `;
  if (typeof unevaluatedProperty === 'string') return `${place}may not have ${quoted(unevaluatedProperty)}`;
  return (
    place + (allowedValues ? `must be one of ${JSON.stringify(allowedValues)}` : (message ?? 'is not valid'))
  );
}

export function compileShape(written: JsonSchema, report: Report): Shape {
  const { $schema = DIALECT, $defs, ...rest } = written;
  const schema = { type: 'object', ...rest };
  const definitions = isRecord($defs) ? $defs : {};
  let fits: Shape['problemOf'] = () => undefined;
  const whole = { ...schema, $defs };
  try {
    if ($schema !== DIALECT) throw new Error('it must be of JSON Schema 2020-12. Leave $schema out');
    if (schema.type !== 'object') throw new Error('its type must be "object"');
    checkReferences(whole, definitions);
    const validate = (ajv ??= validator()).compile(whole);
    if ('$async' in validate) throw new Error('$async is no keyword of JSON Schema');
    fits = (value) => (validate(value) ? undefined : validate.errors?.map(describe).at(-1));
  } catch (error) {
    report.error(
      `This schema is not usable: ${messageOf(error).replace(/^(strict mode|schema is invalid): /, '')}.`,
    );
  } finally {
    // Ajv would keep it for ever.
    ajv?.removeSchema(whole);
  }
  return {
    schema,
    definitions,
    problemOf(value) {
      if (!isRecord(value)) return 'must be an object';
      return isDeeperThan(MAX_OBJECT_DEPTH, value)
        ? `is nested over ${MAX_OBJECT_DEPTH} levels deep`
        : fits(value);
    },
  };
}
