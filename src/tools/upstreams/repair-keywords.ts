/** Repairs the keywords of a single JSON Schema object, without descending into its subschemas. */
import { isDeepStrictEqual } from 'node:util';
import { isRecord } from '../../util/json-values.ts';

type SchemaObject = Record<string, unknown>;

/** Each JSON Schema type, followed by its names in programming languages. */
const TYPE_NAMES = new Map(
  [
    ['string', 'str', 'text'],
    ['integer', 'int', 'int32', 'int64', 'uint', 'uint32', 'uint64', 'long'],
    ['number', 'float', 'float32', 'float64', 'double', 'decimal'],
    ['boolean', 'bool'],
    ['array', 'list', 'tuple'],
    ['object', 'dict', 'map'],
    ['null', 'none', 'nonetype'],
  ].flatMap((names) => names.map((name) => [name, names[0]])),
);
const NUMERIC_KEYWORD = /^((min|max)(imum|Length|Items|Properties)|exclusiveM(in|ax)imum|multipleOf)$/;
const BOOLEAN_KEYWORD = /^(required|additionalProperties|uniqueItems|deprecated|readOnly|writeOnly)$/;
const TEXT_KEYWORD = /^(title|description|format|\$comment)$/;

/** A fault in an input schema that has no unambiguous repair. The message says where it is. */
export class SchemaFault extends Error {
  constructor(path: string[], problem: string, value?: string) {
    // Long text is replaced and not truncated, because a secret that is cut in half would not be redacted.
    const show = (text: string) => (text.length > 100 ? '…' : text);
    const location = path.length > 0 ? ` at ${path.slice(-6).map(show).join('/')}` : '';
    super(`Its inputSchema${location} ${problem}${value === undefined ? '' : `: ${show(value)}`}.`);
  }
}

/** Returns the JSON Schema type that a name such as `int` stands for, or `undefined`. */
export function toTypeName(name: unknown): string | undefined {
  return typeof name === 'string' ? TYPE_NAMES.get(name.trim().toLowerCase()) : undefined;
}

/** Repairs `schema` in place. Throws a `SchemaFault` for an unknown type or an empty `enum`. */
export function repairKeywords(schema: SchemaObject, path: string[]): void {
  for (const [keyword, value] of Object.entries(schema)) {
    const repaired = repairValue(keyword, value);
    if (repaired === undefined) Reflect.deleteProperty(schema, keyword);
    else if (repaired !== value) schema[keyword] = repaired;
  }
  if (isDeepStrictEqual(schema.enum, [])) throw new SchemaFault(path, 'has an empty enum');
  repairType(schema, path);
  repairExclusiveBound(schema, 'exclusiveMinimum', 'minimum');
  repairExclusiveBound(schema, 'exclusiveMaximum', 'maximum');
  repairItems(schema);
  repairRequired(schema);
}

/** Returns a keyword's value in the form that JSON Schema expects, or `undefined` to remove the keyword. */
function repairValue(keyword: string, value: unknown): unknown {
  if (keyword === 'default' || keyword === 'const') return value;
  if (value === null || (TEXT_KEYWORD.test(keyword) && typeof value !== 'string')) return undefined;
  if (keyword === 'examples' && !Array.isArray(value)) return [value];
  if (['properties', 'items', 'additionalProperties'].includes(keyword) && isDeepStrictEqual(value, []))
    return {};
  if (typeof value !== 'string') return value;
  if (NUMERIC_KEYWORD.test(keyword) && /^-?\d+(\.\d+)?$/.test(value)) return Number(value);
  if (BOOLEAN_KEYWORD.test(keyword) && /^(true|false)$/i.test(value)) return value.toLowerCase() === 'true';
  if (keyword === 'required') return [value];
  // The server still enforces a pattern that is written in its own language's dialect.
  return keyword === 'pattern' && !isRegExp(value) ? undefined : value;
}

function isRegExp(pattern: string): boolean {
  try {
    return Boolean(new RegExp(pattern));
  } catch {
    return false;
  }
}

function repairType(schema: SchemaObject, path: string[]): void {
  if (schema.type === undefined) return;
  const names = [schema.type].flat().map((name) => name ?? 'null');
  if (names.some((name) => typeof name === 'string' && /^(any)?$/i.test(name))) {
    delete schema.type;
    return;
  }
  const types = names.map((name) => {
    const type = toTypeName(name);
    if (type) return type;
    throw new SchemaFault(path, 'has an unknown type', typeof name === 'string' ? name : undefined);
  });
  schema.type = Array.isArray(schema.type) ? [...new Set(types)] : types[0];
}

/** Converts the form of draft 4 and OpenAPI 3.0, in which the exclusive keyword is a boolean. */
function repairExclusiveBound(schema: SchemaObject, exclusive: string, inclusive: string): void {
  if (typeof schema[exclusive] !== 'boolean') return;
  const isExclusive = schema[exclusive] && inclusive in schema;
  if (isExclusive) schema[exclusive] = schema[inclusive];
  Reflect.deleteProperty(schema, isExclusive ? inclusive : exclusive);
}

/** Converts the tuples of draft 7, and gives every array the `items` that model APIs require. */
function repairItems(schema: SchemaObject): void {
  if (Array.isArray(schema.items)) {
    schema.prefixItems = schema.items;
    const { additionalItems = {} } = schema;
    // `items: false` would forbid every item under the older draft that the schema may declare.
    if (additionalItems === false) schema.maxItems ??= schema.items.length;
    schema.items = isRecord(additionalItems) ? additionalItems : {};
    delete schema.additionalItems;
  }
  if ([schema.type].flat().includes('array')) schema.items ??= {};
}

/** Moves `required: true` from properties into the `required` list, and declares each property that the list names. */
function repairRequired(schema: SchemaObject): void {
  // The parent has already read this flag, if the schema is one of its properties.
  if (typeof schema.required === 'boolean') delete schema.required;
  const { properties = {}, required = [], additionalProperties } = schema;
  if (!isRecord(properties) || !Array.isArray(required)) return;
  const flagged = Object.entries(properties)
    .filter(([, property]) => isRecord(property) && repairValue('required', property.required) === true)
    .map(([name]) => name);
  const names = new Set<unknown>(flagged.length > 0 ? required.concat(flagged) : required);
  if (names.size === 0) return;
  // A branch such as `{ required: ['id'] }` refers to the properties of its parent.
  const declaresProperties = schema.type === 'object' || 'properties' in schema;
  const undeclared = [...names].filter(
    (name): name is string =>
      declaresProperties && typeof name === 'string' && !Object.hasOwn(properties, name),
  );
  if (additionalProperties === false && !schema.patternProperties)
    for (const name of undeclared) names.delete(name);
  else if (undeclared.length > 0)
    schema.properties = { ...properties, ...Object.fromEntries(undeclared.map((name) => [name, {}])) };
  schema.required = [...names];
}
