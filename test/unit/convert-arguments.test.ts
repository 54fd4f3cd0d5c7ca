import { expect, test } from 'vitest';
import { convertArguments } from '../../src/policy/commands/convert-arguments.ts';

const [string, integer, number, boolean] = ['string', 'integer', 'number', 'boolean'].map((type) => ({
  type,
}));
const listOf = (items) => ({ type: 'array', items });
const point = { type: 'object', properties: { x: integer, label: string } };
const convert = (schema, value, required) =>
  convertArguments({ value }, { type: 'object', properties: { value: schema }, required, $defs: { point } });

test.each([
  [integer, '5', 5],
  [integer, ' -5.0 ', -5],
  [number, '2.5e1', 25],
  [boolean, 'true', true],
  [boolean, 'False', false],
  [string, 42, '42'],
  [string, ['a.txt'], 'a.txt'],
  [{ ...string, enum: ['utf8', 'base64'] }, 'UTF8', 'utf8'],
  [listOf(string), '["a.txt", "b c"]', ['a.txt', 'b c']],
  [listOf(string), 'a.txt', ['a.txt']],
  [listOf(integer), '["1", 2]', [1, 2]],
  [listOf(point), '{"x": "1", "label": null}', [{ x: 1 }]],
  [{ $ref: '#/$defs/point' }, '{"x": "1"}', { x: 1 }],
  [{ type: ['integer', 'null'] }, '5', 5],
])('for %j, %j means %j', (schema, value, meaning) => {
  expect(convert(schema, value)).toEqual({ value: meaning });
});

test.each([
  [string, 'null'],
  [string, '["a"]'],
  [listOf(string), ['["a"]']],
  [{ type: ['string', 'integer'] }, '5'],
  [{ type: ['string', 'null'] }, null],
  [{ ...string, nullable: true }, null],
  [{ anyOf: [integer, {}] }, '5'],
  [{ ...string, enum: ['a', 'A'] }, 'A'],
  [{ ...listOf(integer), prefixItems: [string] }, ['5']],
])('for %j, the valid value %j is not changed', (schema, value) => {
  expect(convert(schema, value)).toEqual({ value });
});

test.each([
  ...['', '5.5', '010', '0x10', '1,000', '5s', '9007199254740993', true].map((value) => [integer, value]),
  ...['yes', 1, ''].map((value) => [boolean, value]),
  ...[3.1, {}, ['a', 'b']].map((value) => [string, value]),
  ...['a b', 'a,b', '', '["a"', '[id].tsx'].map((value) => [listOf(string), value]),
  [{ anyOf: [integer, listOf(string)] }, '5'],
])('for %j, the meaning of %j is not guessed', (schema, value) => {
  expect(convert(schema, value)).toEqual({ value });
});

test('null leaves out an optional argument, but not a required or an unknown one', () => {
  expect(convert(string, null)).toStrictEqual({});
  expect(convert(integer, 'null')).toStrictEqual({});
  expect(convert(string, null, ['value'])).toEqual({ value: null });
  expect(convertArguments({ constructor: null }, { properties: {} })).toEqual({ constructor: null });
});
