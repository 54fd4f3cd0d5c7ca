import { expect, test } from 'vitest';
import { toolFromHelp } from '../../src/local/help-text.ts';
import { bindVariants } from '../../src/policy/commands/bind-variants.ts';
import { commandOf } from '../support/policy-text.js';

const draft = (lines) => toolFromHelp(['p'], lines.join('\n')).tool;

test.each([
  [
    'a value with an optional sign',
    ['\t-c [-]N[bkm]\tBytes', '\t-t [+]N\tTail'],
    { c: 3, t: 4 },
    '-c 3 -t 4',
  ],
  [
    'a value with unbalanced brackets',
    ['Usage: p [-k A[.B][,C[.D]] [-t CHAR] [FILE]...', '\t-r\tReverse'],
    { r: true, file: ['a'] },
    '-r a',
  ],
  [
    'a choice of modes',
    ['Usage: p c|x [-v] [FILE]...', '\t-v\tVerbose'],
    { mode: 'x', v: true, file: ['a'] },
    'x -v a',
  ],
  [
    'paths between options and actions',
    ['Usage: p [-HL] [PATH]... [OPTIONS] [ACTIONS]', '\t-name GLOB\tBy name', '\t-L,-follow\tFollow'],
    { name: 'n', L: true, path: ['a'] },
    '-L a -name n',
  ],
  [
    'several options on a line',
    ['      -one -two FILE -three LEVELS', '      -four [-/]MODE -five [abc]'],
    { one: true, two: 'a', three: 2, four: '644', five: 'b' },
    '-one -two a -three 2 -four 644 -five b',
  ],
])('a tool is drafted from help text that has %s', (_, lines, args, words) => {
  const { run, params } = JSON.parse(JSON.stringify(draft(lines)));
  expect(bindVariants(commandOf({ run, params }), args)[0].invocation.argv.join(' ')).toBe(`p ${words}`);
});

test('a description may be separated from an option’s value by a single space', () => {
  expect(draft(['\t-k N[,M] The field to use']).params.k.description).toBe('The field to use');
});

test('an option that takes two values is omitted if it shares its line with other options', () => {
  expect(Object.keys(draft(['      -one -two FILE FORMAT -three']).params)).toEqual(['one', 'three']);
});
