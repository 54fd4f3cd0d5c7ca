// Turns JSON Schemas and JSON values into facts.

/** Treats the safe-integer bounds as absent, because Zod adds them to every integer. */
const stated = (bound) => (Math.abs(bound) === Number.MAX_SAFE_INTEGER ? undefined : bound);

function range(min, max) {
  return min === undefined && max === undefined ? '' : ` ${min ?? ''}..${max ?? ''}`;
}

function limitsOf(type, schema) {
  const { minimum, maximum, exclusiveMinimum: above, exclusiveMaximum: below, pattern } = schema;
  if (type === 'string')
    return range(schema.minLength, schema.maxLength) + (pattern ? ` matching ${pattern}` : '');
  if (type === 'array') return range(schema.minItems, schema.maxItems);
  if (type !== 'integer' && type !== 'number') return '';
  return range(
    above === undefined ? stated(minimum) : `>${above}`,
    below === undefined ? stated(maximum) : `<${below}`,
  );
}

/** Yields what a schema accepts, what it requires, and its defaults. */
export function* inputFacts(subject, schema) {
  const alternatives = schema.anyOf ?? schema.oneOf;
  const values = 'const' in schema ? [schema.const] : schema.enum;
  const types = [schema.type ?? []].flat();
  if ('default' in schema) yield `${subject}: default ${JSON.stringify(schema.default)}`;
  if (alternatives) for (const each of alternatives) yield* inputFacts(subject, each);
  else if (values) yield* values.map((value) => `${subject}: value ${JSON.stringify(value)}`);
  else if (types.length === 0) yield `${subject}: any`;
  else yield* types.map((type) => `${subject}: ${type}${limitsOf(type, schema)}`);

  if (schema.items) yield* inputFacts(`${subject}[]`, schema.items);
  if (!types.includes('object')) return;
  const { properties = {}, required = [], additionalProperties: others = {}, propertyNames } = schema;
  for (const [name, property] of Object.entries(properties)) {
    yield required.includes(name) ? `${subject}: requires ${name}` : `${subject}.${name}: optional`;
    yield* inputFacts(`${subject}.${name}`, property);
  }
  if (others) {
    yield* inputFacts(`${subject}.*`, others === true ? {} : others);
    yield* inputFacts(`${subject} key`, { type: 'string', ...propertyNames });
  }
}

/** Yields the fields that a result's schema declares. */
export function* outputFacts(subject, { type = 'any', properties = {}, required = [], items }) {
  yield* [type].flat().map((each) => `${subject}: gives ${each === 'integer' ? 'number' : each}`);
  yield* required.map((name) => `${subject}.${name}: always present`);
  for (const [name, property] of Object.entries(properties))
    yield* outputFacts(`${subject}.${name}`, property);
  if (items) yield* outputFacts(`${subject}[]`, items);
}

/** Yields the fields of a real result. It skips the keys of `arguments`, because the caller chooses those. */
export function* valueFacts(subject, value) {
  if (value === null) return;
  yield `${subject}: gives ${Array.isArray(value) ? 'array' : typeof value}`;
  if (Array.isArray(value)) for (const item of value) yield* valueFacts(`${subject}[]`, item);
  else if (typeof value === 'object' && !subject.endsWith('.arguments'))
    for (const [name, field] of Object.entries(value)) yield* valueFacts(`${subject}.${name}`, field);
}
