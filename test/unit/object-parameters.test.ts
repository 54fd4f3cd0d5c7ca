import { Ajv2020 } from 'ajv/dist/2020.js';
import { expect, test } from 'vitest';
import { bindVariants } from '../../src/policy/commands/bind-variants.ts';
import { buildInputSchema } from '../../src/policy/commands/input-schema.ts';
import { MAX_OBJECT_DEPTH, MAX_OBJECT_VALUES } from '../../src/policy/commands/object-schema.ts';
import { compileTestCommand } from '../support/policy/parse-test-policy.js';

const compileWithObject = (more, others) =>
  compileTestCommand({ run: 'x', params: { p: { type: 'object', ...more }, ...others } });
const bind = (command, args) => bindVariants(command, args)[0].invocation;

const schema = {
  $defs: { tag: { type: 'string', pattern: '^(a+)+$' } },
  properties: {
    tags: { type: 'array', items: { $ref: '#/$defs/tag' } },
    code: { pattern: '^\\d$' },
    kind: { enum: ['bar', 'line'] },
    points: { type: 'array', uniqueItems: true },
  },
  required: ['kind'],
  additionalProperties: false,
};

test('an object is passed as JSON text in an argument, an environment variable, a file or stdin', () => {
  const p = { a: ['-x', '\0', '\ud800'] };
  const json = '{"a":["-x","\\u0000","\\ud800"]}';
  expect(bind(compileWithObject({ flag: '--spec=' }), { p }).argv).toEqual(['x', `--spec=${json}`]);
  expect(bind(compileWithObject({ stdin: true }), { p }).stdin).toBe(json);
  expect(bind(compileWithObject({ file: '.json' }), { p }).files).toMatchObject([{ content: json }]);
  expect(bind(compileTestCommand({ script: 'x', params: { p: { type: 'object' } } }), { p }).env.ARG_P).toBe(
    json,
  );
  const defaulted = compileWithObject({ default: { a: 1 } });
  expect(bind(defaulted, {}).argv).toEqual(['x', '{"a":1}']);
  expect(buildInputSchema(defaulted).properties.p).toEqual({ type: 'object', default: { a: 1 } });
});

test.for([
  [{ kind: 'bar', tags: ['aa'], code: '1', points: [{ x: 1 }, { x: 2 }] }],
  ['{}', 'must be an object'],
  [[], 'must be an object'],
  [{}, "must have required property 'kind'"],
  [{ kind: 'pie' }, 'at "/kind" must be one of ["bar","line"]'],
  [{ kind: 'bar', more: 1 }, 'may not have "more"'],
  [{ kind: 'bar', tags: ['a', 'b'] }, 'at "/tags/1" must match pattern'],
  [{ kind: 'bar', code: 'a' }, 'at "/code" must match pattern'],
  [
    {
      kind: 'bar',
      points: [
        { x: 1, y: 2 },
        { y: 2, x: 1 },
      ],
    },
    'at "/points" must not hold an item twice',
  ],
])('the gateway and the advertised JSON Schema agree on %j', ([p, problem]) => {
  const command = compileWithObject({ schema });
  expect(new Ajv2020({ strict: false }).validate(buildInputSchema(command), { p })).toBe(!problem);
  if (problem) expect(() => bind(command, { p })).toThrow(`"p" ${problem}`);
  else expect(bind(command, { p }).argv).toEqual(['x', JSON.stringify(p)]);
});

test('values that would take a naive validator hours are validated without hanging', () => {
  const command = compileWithObject({ schema, stdin: true });
  expect(() => bind(command, { p: { kind: 'bar', tags: [`${'a'.repeat(100)}b`] } })).toThrow('pattern');
  const points = Array.from({ length: 24_000 }, (_, x) => ({ x }));
  expect(bind(command, { p: { kind: 'bar', points } }).stdin).toContain('23999');
});

test('an object may be nested at most 64 levels deep', () => {
  const nested = (depth) => JSON.parse(`${'{"a":'.repeat(depth)}1${'}'.repeat(depth)}`);
  expect(bind(compileWithObject(), { p: nested(MAX_OBJECT_DEPTH) }).argv).toHaveLength(2);
  for (const depth of [MAX_OBJECT_DEPTH + 1, 100_000])
    expect(() => bind(compileWithObject(), { p: nested(depth) })).toThrow('over 64 levels');
});

test('an object may have at most 50,000 values', () => {
  const bindWithValueCount = (values) =>
    bind(compileWithObject({ stdin: true }), { p: { a: Array(values - 1).fill(0) } });
  expect(bindWithValueCount(MAX_OBJECT_VALUES).stdin).toContain('0,0');
  expect(() => bindWithValueCount(MAX_OBJECT_VALUES + 1)).toThrow('more than 50000 values');
});

test('an object that is passed as an argument may have at most 127 KiB', () => {
  const argsOfSize = (bytes) => ({ p: { a: 'x'.repeat(bytes - '{"a":""}'.length) } });
  expect(bind(compileWithObject(), argsOfSize(127 * 1024)).argv).toHaveLength(2);
  expect(() => bind(compileWithObject(), argsOfSize(127 * 1024 + 1))).toThrow('longer than 127 KiB');
});

test.for([
  [{ schema: { propertes: {} } }, 'unknown keyword: "propertes"'],
  [{ schema: { required: 'a' } }, 'at "/required" must be array'],
  [{ schema: { properties: { a: { type: 'path' } } } }, 'at "/properties/a/type" must be one of ["array",'],
  [{ schema: { properties: { a: 'string' } } }, 'must be a mapping'],
  [{ schema: { properties: { a: { min: 1 } } } }, 'has minimum'],
  [{ schema: { type: 'array' } }, 'must be "object"'],
  [{ schema: { $schema: 'http://json-schema.org/draft-07/schema#' } }, '2020-12'],
  [{ schema: { $ref: 'https://example.com/a.json' } }, 'not one of its $defs'],
  [{ schema: { $id: 'a' } }, '$id cannot be used'],
  [{ schema: { $id: 'https://json-schema.org/draft/2020-12/schema' } }, '$id cannot be used'],
  [{ schema: { properties: { a: { $anchor: 'a' } } } }, '$anchor cannot be used'],
  [{ schema: { properties: { a: { contains: {} } } } }, 'contains cannot be used'],
  [{ schema: { unevaluatedProperties: false } }, 'unevaluatedProperties cannot be used'],
  [{ schema: { $async: true } }, '$async'],
  [
    { schema: { $defs: { a: { items: { $ref: '#/$defs/b' } }, b: { not: { $ref: '#/$defs/a' } } } } },
    'refers to itself',
  ],
  [{ schema: { properties: { a: { pattern: '(?=x)' } } } }, 'not usable'],
  [{ pattern: 'a' }, 'go under "schema"'],
  [{ schema, default: {} }, 'The default must have required'],
  [{ type: 'string', schema }, 'Only an object has a schema'],
])('the parameter %j is a policy error', ([parameter, message]) => {
  expect(() => compileWithObject(parameter)).toThrow(message);
});

test('two parameters may use the same name in $defs only if their definitions are equal', () => {
  const secondParameter = (tag) => ({ q: { type: 'object', schema: { $defs: { tag } } } });
  expect(buildInputSchema(compileWithObject({ schema }, secondParameter(schema.$defs.tag))).$defs).toEqual(
    schema.$defs,
  );
  expect(() => compileWithObject({ schema }, secondParameter({ type: 'number' }))).toThrow(
    'defines this differently',
  );
});

const enumSchema = { properties: { e: { enum: [{ x: 1 }] }, contains: {} } };

test('a number that is too large to serialize as JSON is refused', () => {
  const command = compileWithObject({ schema: enumSchema });
  expect(() => bind(command, JSON.parse('{"p": {"n": [1e999]}}'))).toThrow('too large');
});

test('an object with a key named valueOf is refused by an enum without crashing the comparison', () => {
  const command = compileWithObject({ schema: enumSchema });
  expect(() => bind(command, { p: { e: { valueOf: 1 } } })).toThrow('not one of the values');
});

test('a placeholder cannot refer to a key of an object', () => {
  expect(() => compileTestCommand({ run: 'x --a={{p.a}}', params: { p: { type: 'object' } } })).toThrow(
    'passed whole',
  );
});
