import { expect, test } from 'vitest';
import { draftToolFromHelp } from '../../src/local/init/tool-from-help.ts';
import { bindVariants } from '../../src/policy/commands/bind-variants.ts';
import { compileTestCommand } from '../support/policy/parse-test-policy.js';

const draftTool = (lines) => draftToolFromHelp(['p'], lines.join('\n')).tool;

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
])('a tool is drafted from help text that has %s', (_, lines, args, expectedArgv) => {
  const { run, params } = JSON.parse(JSON.stringify(draftTool(lines)));
  expect(bindVariants(compileTestCommand({ run, params }), args)[0].invocation.argv.join(' ')).toBe(
    `p ${expectedArgv}`,
  );
});

test('a description may be separated from an option’s value by a single space', () => {
  expect(draftTool(['\t-k N[,M] The field to use']).params.k.description).toBe('The field to use');
});

test('an option that takes two values is omitted if it shares its line with other options', () => {
  expect(Object.keys(draftTool(['      -one -two FILE FORMAT -three']).params)).toEqual(['one', 'three']);
});
