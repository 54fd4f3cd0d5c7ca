import { expect, test } from 'vitest';
import { repairInputSchema } from '../../src/tools/upstreams/repair-schema.ts';
import { ToolListBuilder } from '../../src/tools/upstreams/tool-list.ts';

const object = (properties = {}, more = {}) => ({ type: 'object', properties, ...more });
const STRING = { type: 'string' };

function buildList(...entries) {
  const builder = new ToolListBuilder();
  for (const entry of entries) builder.add(entry);
  return builder.build();
}

test.each([[undefined], [null], [{}], [[]], [{ type: 'dict' }], [{ properties: null }], [object([])]])(
  'the input schema %j becomes an object without parameters',
  (schema) => expect(repairInputSchema(schema)).toEqual(object()),
);

test.each([
  [{ type: 'int' }, { type: 'integer' }],
  [{ type: 'str' }, STRING],
  [{ type: 'String' }, STRING],
  [{ type: 'bool' }, { type: 'boolean' }],
  [{ type: 'float' }, { type: 'number' }],
  [{ type: 'dict' }, { type: 'object' }],
  [{ type: 'list' }, { type: 'array', items: {} }],
  [{ type: 'any' }, {}],
  [{ type: ['int', 'integer', null] }, { type: ['integer', 'null'] }],
  ['string', STRING],
  [
    { type: 'array', items: 'str' },
    { type: 'array', items: STRING },
  ],
  [{ anyOf: [{ type: 'str' }, { type: 'None' }] }, { anyOf: [STRING, { type: 'null' }] }],
  [{ additionalProperties: { type: 'str' } }, { additionalProperties: STRING }],
  [{ description: null, enum: null, default: null }, { default: null }],
  [
    { minimum: '1', examples: 'a', uniqueItems: 'true' },
    { minimum: 1, examples: ['a'], uniqueItems: true },
  ],
  [
    { minimum: 0, exclusiveMinimum: true, maximum: 9, exclusiveMaximum: false },
    { exclusiveMinimum: 0, maximum: 9 },
  ],
  [
    { items: [STRING], additionalItems: false },
    { prefixItems: [STRING], items: {}, maxItems: 1 },
  ],
  [{ pattern: '(?P<a>b)' }, {}],
])('the property %j becomes %j', (property, repaired) => {
  expect(repairInputSchema(object({ a: property }))).toEqual(object({ a: repaired }));
});

test.each([
  [
    'required flags on properties',
    object({
      a: { required: true },
      b: { required: false },
      c: object({ d: { required: true } }, { required: true }),
    }),
    object({ a: {}, b: {}, c: object({ d: {} }, { required: ['d'] }) }, { required: ['a', 'c'] }),
  ],
  [
    'an undeclared required property',
    object({}, { required: ['a', 'a'] }),
    object({ a: {} }, { required: ['a'] }),
  ],
  [
    'a required property that is forbidden',
    object({}, { required: ['a'], additionalProperties: false }),
    object({}, { required: [], additionalProperties: false }),
  ],
  [
    'a reference to the other name of $defs',
    object({ a: { $ref: '#/definitions/A' } }, { $defs: { A: { type: 'str' } } }),
    object({ a: { $ref: '#/$defs/A' } }, { $defs: { A: STRING } }),
  ],
  [
    'a top-level reference',
    { $ref: '#/$defs/A', $defs: { A: object({ a: STRING }, { required: ['a'] }) } },
    object({ a: STRING }, { required: ['a'], $defs: { A: object({ a: STRING }, { required: ['a'] }) } }),
  ],
  [
    'top-level alternatives',
    {
      anyOf: [
        object({ k: { const: 1 }, a: STRING }, { required: ['k', 'a'] }),
        object({ k: { const: 2 } }, { required: ['k'] }),
      ],
    },
    object(
      { k: { anyOf: [{ const: 1 }, { const: 2 }] }, a: STRING },
      { required: ['k'], description: 'Required: (k, a) or (k).' },
    ),
  ],
])('a schema with %s is repaired', (_, schema, repaired) => {
  expect(repairInputSchema(schema)).toEqual(repaired);
});

test('a valid schema is unchanged, even if its names and values look like faults', () => {
  const schema = object(
    {
      type: { enum: ['int', null], default: { type: 'int', required: true } },
      required: { type: ['boolean', 'null'] },
      items: { $ref: '#/$defs/a~1b%20%C3%A9' },
      properties: object({ a: STRING }, { oneOf: [{ required: ['a'] }, { $ref: '#' }, { $ref: '#node' }] }),
      ['__proto__']: true,
    },
    {
      $schema: 'http://json-schema.org/draft-07/schema#',
      required: ['type'],
      $defs: { 'a/b é': { $anchor: 'node' } },
    },
  );
  expect(JSON.stringify(repairInputSchema(schema))).toBe(JSON.stringify(schema));
});

test.each([
  ['text', 'is not an object'],
  [STRING, 'does not describe an object'],
  [{ anyOf: [STRING] }, 'does not describe an object'],
  [{ path: STRING }, 'has parameters outside "properties"'],
  [object({ a: { type: 'Widget' } }), 'at properties/a has an unknown type: Widget'],
  [object({ a: { $ref: '#/$defs/A' } }), 'at properties/a has a $ref that points to nothing: #/$defs/A'],
  [object({ a: { $ref: 'other.json' } }), 'has a $ref that points to nothing'],
  [object({ a: { enum: [] } }), 'has an empty enum'],
  [object({ a: { enum: 'b' } }), 'at properties/a/enum must be array'],
  [object({ a: 5 }), 'at properties/a must be a schema'],
])('a tool with the input schema %j is left out with a reason', (inputSchema, reason) => {
  expect(buildList({ name: 'bad', inputSchema }, { name: 'good' })).toMatchObject({
    tools: [{ name: 'good' }],
    omitted: [{ name: 'bad', reason: expect.stringContaining(reason) }],
  });
});

test('invalid optional fields are dropped, and the valid ones are kept', () => {
  const annotations = { readOnlyHint: 'true', destructiveHint: 7, openWorldHint: false };
  expect(
    buildList(
      { name: 'a', description: null, title: 1, outputSchema: 'x', annotations },
      { name: 'b', annotations: [], input_schema: object({ c: STRING }) },
    ).tools,
  ).toEqual([
    {
      name: 'a',
      description: '',
      inputSchema: object(),
      annotations: { readOnlyHint: true, openWorldHint: false },
    },
    { name: 'b', description: '', inputSchema: object({ c: STRING }) },
  ]);
});

test('entries without a name and conflicting duplicates are left out', () => {
  const { tools, omitted } = buildList(
    null,
    {},
    { name: 'a' },
    { name: 'a' },
    { name: 'a', description: 'Other.' },
  );
  expect(tools).toMatchObject([{ name: 'a', description: '' }]);
  expect(omitted.map(({ reason }) => reason)).toEqual([
    'The entry is not an object.',
    'The entry has no name.',
    expect.stringContaining('duplicate'),
  ]);
});

test('a name may have 512 characters, and at most 500 omitted tools are remembered', () => {
  expect(buildList({ name: 'a'.repeat(512) }, { name: 'a'.repeat(513) }).tools).toHaveLength(1);
  const entries = Array.from({ length: 501 }, (_, index) => ({ name: `t${index}`, inputSchema: 1 }));
  expect(buildList(...entries).omitted).toHaveLength(500);
});
