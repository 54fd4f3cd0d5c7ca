import { execFileSync } from 'node:child_process';
import { posix } from 'node:path';
import { Ajv2020 } from 'ajv/dist/2020.js';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { bindVariants } from '../../src/policy/commands/bind-variants.ts';
import { buildInputSchema } from '../../src/policy/commands/input-schema.ts';
import { splitCommandLine } from '../../src/policy/commands/split-command-line.ts';
import { compileTestCommand } from '../support/policy/parse-test-policy.js';

const SEEDED = { seed: 20_260_728, numRuns: 500 };
const bind = (command, args) => bindVariants(command, args)[0].invocation;
const bindArgv = (run, params, args) => bind(compileTestCommand({ run, params }), args).argv;

function tryBind(command, args) {
  try {
    return bind(command, args);
  } catch (error) {
    if (error.name !== 'Refusal') throw error;
    return { code: error.code, message: error.message };
  }
}

const anyTextFrom = (...pieces) =>
  fc.array(fc.constantFrom(...pieces), { maxLength: 8 }).map((parts) => parts.join(''));
const trickyText = fc.oneof(
  fc.string({ unit: 'grapheme' }),
  anyTextFrom('-', '--', ' ', '\n', '"', "'", '$(x)', '{{a}}', '$&', 'a', '\\', '*'),
);

test.each([
  [
    'substitutes a placeholder inside an argument',
    'x --to={{a}}.{{b}}',
    { a: {}, b: {} },
    { a: '1 2', b: '3' },
    ['x', '--to=1 2.3'],
  ],
  ['drops the argument of an absent parameter', 'x --to={{a}} y', { a: {} }, {}, ['x', 'y']],
  ['keeps an empty value as an argument', 'x {{a}} y', { a: {} }, { a: '' }, ['x', '', 'y']],
  ['fills in a default', 'x {{a}}', { a: { type: 'number', default: 1.5 } }, {}, ['x', '1.5']],
  [
    'appends parameters in their declared order',
    'x',
    { b: {}, a: { flag: '-a' }, c: {} },
    { c: '3', a: '1', b: '2' },
    ['x', '2', '-a', '1', '3'],
  ],
  [
    'puts flags before a literal --',
    'x -- y',
    { a: {}, b: { flag: '-b' }, c: { flag: '--c=' } },
    { a: '1', b: '2', c: '3' },
    ['x', '-b', '2', '--c=3', '--', 'y', '1'],
  ],
  [
    'passes a boolean’s flag only if it is true',
    'x',
    { a: { type: 'boolean', flag: '-a' }, b: { type: 'boolean', flag: '-b' } },
    { a: true, b: false },
    ['x', '-a'],
  ],
  [
    'puts a flag where its placeholder is',
    'x {{a}} y',
    { a: { flag: '-a' } },
    { a: '-1' },
    ['x', '-a', '-1', 'y'],
  ],
  [
    'creates one argument for each array item',
    'x -I{{a}}',
    { a: { type: 'array' } },
    { a: ['1 2', '3'] },
    ['x', '-I1 2', '-I3'],
  ],
  [
    'repeats a flag for each item',
    'x',
    { a: { type: 'array', items: 'integer', flag: '-a' } },
    { a: [1, 2] },
    ['x', '-a', '1', '-a', '2'],
  ],
  [
    'lets an enum choose the program',
    '{{a}} y',
    { a: { enum: ['p', 'q'], required: true } },
    { a: 'q' },
    ['q', 'y'],
  ],
  ['allows an enum value to start with a dash', 'x {{a}}', { a: { enum: ['-v'] } }, { a: '-v' }, ['x', '-v']],
  ['allows a leading dash with allowDash', 'x {{a}}', { a: { allowDash: true } }, { a: '-v' }, ['x', '-v']],
  [
    'prefixes ./ to a path that starts with a dash',
    'x {{a}}',
    { a: { type: 'path' } },
    { a: '-rf' },
    ['x', './-rf'],
  ],
  ['leaves other braces alone', 'x {{.Names}} {}', {}, {}, ['x', '{{.Names}}', '{}']],
  ['does not mistake a property of Object.prototype for an argument', 'x', { constructor: {} }, {}, ['x']],
])('binding %s', (_, run, params, args, expected) => {
  expect(bindArgv(run, params, args)).toEqual(expected);
});

test.each([
  ['a leading dash, even after a literal --', 'x -- {{a}}', { a: {} }, { a: '-v' }, 'may not start with "-"'],
  ['a negative number', 'x {{a}}', { a: { type: 'integer' } }, { a: -1 }, 'may not start with "-"'],
  [
    'a leading dash in an array item',
    'x',
    { a: { type: 'array' } },
    { a: ['ok', '-v'] },
    'may not start with "-"',
  ],
  ['a dash after an empty value', 'x {{a}}{{b}}', { a: {}, b: {} }, { a: '', b: '-v' }, '"b" may not start'],
  ['an empty value that leaves a dash at the start', 'x {{a}}-v', { a: {} }, { a: '' }, '"a" may not start'],
  [
    'a value that matches the pattern only in part',
    'x',
    { a: { pattern: 'a|b' } },
    { a: 'ab' },
    'as a whole',
  ],
  [
    'a value that matches the pattern only on one line',
    'x',
    { a: { pattern: '^a$' } },
    { a: 'a\n' },
    'as a whole',
  ],
  ['a NUL character', 'x', { a: {} }, { a: 'a\0' }, 'NUL'],
  ['a lone surrogate', 'x', { a: {} }, { a: '\ud800' }, 'surrogate'],
  ['an argument that is too long for the kernel', 'x', { a: {} }, { a: 'x'.repeat(130 * 1024) }, '127 KiB'],
  ['an array with too many items', 'x', { a: { type: 'array' } }, { a: Array(4097).fill('a') }, '4096 items'],
  [
    'arguments that are too long in total',
    'x',
    { a: { type: 'array' } },
    { a: Array(300).fill('a'.repeat(1000)) },
    '256 KiB',
  ],
  ['a misspelled parameter name', 'x', { count: {} }, { cuont: '1' }, 'Did you mean "count"?'],
  ['null', 'x', { a: {} }, { a: null }, 'must be a string, or left out'],
  [
    'several mistakes at once',
    'x',
    { a: { required: true }, b: { type: 'integer', max: 3 } },
    { b: 4 },
    '"a" is required. "b" must be at most 3.',
  ],
])('binding refuses %s', (_, run, params, args, words) => {
  expect(tryBind(compileTestCommand({ run, params }), args)).toEqual({
    code: 'invalid_arguments',
    message: expect.stringContaining(words),
  });
});

test('a pattern that is prone to catastrophic backtracking does not hang', () => {
  const command = compileTestCommand({ run: 'x', params: { a: { pattern: '(a+)+' } } });
  expect(tryBind(command, { a: `${'a'.repeat(5000)}!` }).code).toBe('invalid_arguments');
});

test('a script is passed unchanged, and receives its arguments as environment variables and stdin', () => {
  const params = {
    'my-list': { type: 'array' },
    flag: { type: 'boolean' },
    absent: {},
    text: { stdin: true },
  };
  const command = compileTestCommand({
    script: 'echo "$ARG_MY_LIST"',
    params,
    env: { COPY: 'x{{flag}}', GONE: '{{absent}}' },
    cwd: 'sub',
  });
  expect(bind(command, { 'my-list': ['a b', 'c'], flag: false, text: '-in' })).toEqual({
    files: [],
    nextSteps: [],
    secrets: [],
    argv: ['/bin/sh', '-c', 'echo "$ARG_MY_LIST"'],
    cwd: '/workspace/sub',
    env: { ARG_MY_LIST: 'a b\nc', ARG_FLAG: 'false', COPY: 'xfalse' },
    stdin: '-in',
    paths: [],
  });
  expect(tryBind(command, { 'my-list': ['a\n-v'] }).code).toBe('invalid_arguments');
});

test.each([
  ['--out={{a}}', ['f']],
  ['-I{{a}}', ['f']],
  ['src/{{a}}.py', ['src/f.py']],
  ['HEAD:{{a}}', ['f']],
  ['--mount=src={{a}},ro', ['f']],
  ['-Isrc/{{a}}', ['src/f']],
  ['{{a}}:{{a}}', ['f', 'f']],
])('for the argument %s, the room checks the paths %j', (word, paths) => {
  const invocation = bind(compileTestCommand({ run: ['x', word], params: { a: { type: 'path' } } }), {
    a: 'f',
  });
  expect(invocation.paths.map(({ path }) => path)).toEqual(paths);
});

test('a path that sets the working directory is not checked again relative to that directory', () => {
  const command = compileTestCommand({
    script: 'make',
    cwd: '{{folder}}',
    params: { folder: { type: 'path', mustExist: true } },
  });
  expect(bind(command, { folder: 'sub' })).toMatchObject({
    cwd: '/workspace/sub',
    env: { ARG_FOLDER: 'sub' },
    paths: [],
  });
  expect(tryBind(command, { folder: '..' }).code).toBe('path_not_allowed');
});

describe('for any value', () => {
  test('a string is either refused for its leading dash or passed unchanged as one argument', () => {
    const command = compileTestCommand({
      run: 'x {{a}} <{{b}}>'.split(' '),
      params: { a: {}, b: {}, c: { flag: '-c' } },
    });
    const property = fc.property(trickyText, trickyText, trickyText, (a, b, c) => {
      const { argv, code } = tryBind(command, { a, b, c });
      expect(argv ?? code).toEqual(a.startsWith('-') ? 'invalid_arguments' : ['x', a, `<${b}>`, '-c', c]);
    });
    fc.assert(property, SEEDED);
  });

  test('an accepted path is inside the workspace, and cannot be mistaken for an option', () => {
    const command = compileTestCommand({ run: 'x', cwd: 'sub', params: { a: { type: 'path' } } });
    const property = fc.property(anyTextFrom('..', '/', '.', '-', 'a', '/workspace', '../'), (a) => {
      const { argv } = tryBind(command, { a });
      const isInside = a !== '' && `${posix.resolve('/workspace/sub', a)}/`.startsWith('/workspace/');
      expect(argv !== undefined).toBe(isInside);
      expect(argv?.[1] ?? '').not.toMatch(/^-/);
    });
    fc.assert(property, SEEDED);
  });

  test('binding accepts exactly what the advertised JSON Schema accepts', () => {
    const params = {
      text: { min: 1, max: 2, pattern: '[a😀]*', flag: '-t' },
      whole: { type: 'integer', min: -1, max: 2, required: true, flag: '-w' },
      choice: { type: 'number', enum: [0.5, 2] },
      list: { type: 'array', max: 2, items: { type: 'string', enum: ['a', ''] } },
      toggle: { type: 'boolean', flag: '-b' },
    };
    const command = compileTestCommand({ run: 'x', params });
    const validate = new Ajv2020().compile(buildInputSchema(command));
    const value = fc.constantFrom(
      'a',
      '',
      '😀😀',
      'aaa',
      'b',
      -2,
      -1,
      0.5,
      2,
      3,
      true,
      null,
      [],
      ['a', ''],
      ['a', 'a', 'a'],
      ['b'],
      {},
    );
    const outcomes = new Set();
    const property = fc.property(
      fc.dictionary(fc.constantFrom(...Object.keys(params), 'other'), value, { maxKeys: 2 }),
      fc.boolean(),
      (otherArgs, withWhole) => {
        const args = withWhole ? { whole: 1, ...otherArgs } : otherArgs;
        outcomes.add(validate(args));
        expect('argv' in tryBind(command, args)).toBe(validate(args));
      },
    );
    fc.assert(property, { ...SEEDED, numRuns: 3000 });
    expect(outcomes.size).toBe(2);
  });

  test('a command line splits as a real shell splits it', () => {
    const line = anyTextFrom(
      'a',
      ' ',
      '\t',
      "'b \"|'",
      '"c \\" \\\\ \\n\'"',
      '\\ ',
      '\\;',
      "''",
      '\\\n',
      'é',
    );
    const property = fc.property(line, (text) => {
      const words = execFileSync('sh', ['-c', `printf '%s\\0' first ${text}`], { encoding: 'utf8' }).split(
        '\0',
      );
      expect(splitCommandLine(`first ${text}`)).toEqual(words.slice(0, -1));
    });
    fc.assert(property, { ...SEEDED, numRuns: 150 });
  });
});
