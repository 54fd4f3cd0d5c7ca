// Turns JSON Schemas and JSON values into facts.

/** Treats the safe-integer bounds as absent, because Zod adds them to every integer. */
const dropImplicitBound = (bound) => (Math.abs(bound) === Number.MAX_SAFE_INTEGER ? undefined : bound);

function formatRange(min, max) {
  return min === undefined && max === undefined ? '' : ` ${min ?? ''}..${max ?? ''}`;
}

function formatLimits(type, schema) {
  const { minimum, maximum, exclusiveMinimum: above, exclusiveMaximum: below, pattern } = schema;
  if (type === 'string')
    return formatRange(schema.minLength, schema.maxLength) + (pattern ? ` matching ${pattern}` : '');
  if (type === 'array') return formatRange(schema.minItems, schema.maxItems);
  if (type !== 'integer' && type !== 'number') return '';
  return formatRange(
    above === undefined ? dropImplicitBound(minimum) : `>${above}`,
    below === undefined ? dropImplicitBound(maximum) : `<${below}`,
  );
}

/** Yields what a schema accepts, what it requires, and its defaults. */
export function* describeInputSchema(subject, schema) {
  const alternatives = schema.anyOf ?? schema.oneOf;
  const values = 'const' in schema ? [schema.const] : schema.enum;
  const types = [schema.type ?? []].flat();
  if ('default' in schema) yield `${subject}: default ${JSON.stringify(schema.default)}`;
  if (alternatives) for (const each of alternatives) yield* describeInputSchema(subject, each);
  else if (values) yield* values.map((value) => `${subject}: value ${JSON.stringify(value)}`);
  else if (types.length === 0) yield `${subject}: any`;
  else yield* types.map((type) => `${subject}: ${type}${formatLimits(type, schema)}`);

  if (schema.items) yield* describeInputSchema(`${subject}[]`, schema.items);
  if (!types.includes('object')) return;
  const { properties = {}, required = [], additionalProperties = {}, propertyNames } = schema;
  for (const [name, property] of Object.entries(properties)) {
    yield required.includes(name) ? `${subject}: requires ${name}` : `${subject}.${name}: optional`;
    yield* describeInputSchema(`${subject}.${name}`, property);
  }
  if (additionalProperties) {
    yield* describeInputSchema(`${subject}.*`, additionalProperties === true ? {} : additionalProperties);
    yield* describeInputSchema(`${subject} key`, { type: 'string', ...propertyNames });
  }
}

/** Yields the fields that a result's schema declares. */
export function* describeOutputSchema(subject, { type = 'any', properties = {}, required = [], items }) {
  yield* [type].flat().map((each) => `${subject}: gives ${each === 'integer' ? 'number' : each}`);
  yield* required.map((name) => `${subject}.${name}: always present`);
  for (const [name, property] of Object.entries(properties))
    yield* describeOutputSchema(`${subject}.${name}`, property);
  if (items) yield* describeOutputSchema(`${subject}[]`, items);
}

/** Yields the fields of a real result. It skips the keys of `arguments`, because the caller chooses those. */
export function* describeValue(subject, value) {
  if (value === null) return;
  yield `${subject}: gives ${Array.isArray(value) ? 'array' : typeof value}`;
  if (Array.isArray(value)) for (const item of value) yield* describeValue(`${subject}[]`, item);
  else if (typeof value === 'object' && !subject.endsWith('.arguments'))
    for (const [name, field] of Object.entries(value)) yield* describeValue(`${subject}.${name}`, field);
}
