import { expect, test } from 'vitest';
import { appendFacts, findBreakingChanges } from '../support/surface/compare.js';
import { describeInputSchema } from '../support/surface/schemas.js';
import { readSnapshot } from '../support/surface/snapshot.js';

const object = (properties, required = []) => ({ type: 'object', properties, required });
const string = (more = {}) => ({ type: 'string', ...more });
const number = (more = {}) => ({ type: 'number', ...more });
const describeInput = (schema) => [...describeInputSchema('input', schema)];

test.each([
  ['a new optional argument', object({}), object({ a: string() })],
  ['a required key inside a new argument', object({}), object({ a: object({ b: string() }, ['b']) })],
  ['a required argument that becomes optional', object({ a: string() }, ['a']), object({ a: string() })],
  ['a new enum value', { enum: ['a'] }, { enum: ['a', 'b'] }],
  ['an enum that becomes any string', { enum: ['a'] }, string()],
  ['a second type', string(), { anyOf: [string(), number()] }],
  ['a wider range', number({ minimum: 0.5, maximum: 9 }), number({ exclusiveMinimum: -1, maximum: 10 })],
  ['an integer that becomes a number', { type: 'integer' }, number()],
  ['a dropped pattern', string({ pattern: '^a', maxLength: 4 }), string()],
])('%s is compatible', (_, released, current) => {
  expect(findBreakingChanges(describeInput(released), describeInput(current))).toEqual([]);
});

test.each([
  ['a removed argument', object({ a: string() }), object({}), 'lost input.a: string'],
  [
    'an argument that becomes required',
    object({ a: string() }),
    object({ a: string() }, ['a']),
    'lost input.a: optional',
  ],
  ['a new required argument', object({}), object({ a: string() }, ['a']), 'new input: requires a'],
  ['a removed enum value', { enum: ['a', 'b'] }, { enum: ['a'] }, 'lost input: value "b"'],
  ['a string that becomes an enum', string(), { enum: ['a'] }, 'lost input: string'],
  ['a number that becomes an integer', number(), { type: 'integer' }, 'lost input: number'],
  ['a lower maximum', number({ maximum: 10 }), number({ maximum: 9 }), 'lost input: number ..10'],
  ['a higher minimum', number({ minimum: 0.05 }), number({ minimum: 0.5 }), 'lost input: number 0.05..'],
  [
    'a minimum that becomes exclusive',
    number({ minimum: 0 }),
    number({ exclusiveMinimum: 0 }),
    'lost input: number 0..',
  ],
  ['a new length limit', string(), string({ maxLength: 9 }), 'lost input: string'],
  ['a new pattern', string(), string({ pattern: '^a' }), 'lost input: string'],
  ['a changed default', number({ default: 1 }), number({ default: 2 }), 'lost input: default 1'],
  [
    'an object that no longer accepts unknown keys',
    object({}),
    { ...object({}), additionalProperties: false },
    'lost input.*: any',
  ],
])('%s is a breaking change', (_, released, current, change) => {
  expect(findBreakingChanges(describeInput(released), describeInput(current))).toContain(change);
});

test('a released glob may not grant a new tool', () => {
  const current = ['glob a_*: exists', 'glob a_*: grants a_new'];
  expect(findBreakingChanges(['glob a_*: exists'], current)).toEqual(['new glob a_*: grants a_new']);
});

test('a new glob may grant any tool', () => {
  const current = ['glob a_*: exists', 'glob b_*: exists', 'glob b_*: grants b_new'];
  expect(findBreakingChanges(['glob a_*: exists'], current)).toEqual([]);
});

test('appending keeps a released fact that a wider one has replaced', () => {
  expect(appendFacts(['b: number ..5'], ['b: number ..9', 'a: exists'])).toEqual([
    'a: exists',
    'b: number ..5',
    'b: number ..9',
  ]);
});

test('appending refuses a breaking change', () => {
  expect(() => appendFacts(['a: exists'], ['a: exists', 'a: grants b'])).toThrow('new a: grants b');
});

test('the snapshot is sorted and has no duplicates', () => {
  const released = readSnapshot();
  expect(released).toEqual([...new Set(released)].sort());
});
