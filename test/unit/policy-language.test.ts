import { readdirSync, readFileSync } from 'node:fs';
import { Ajv } from 'ajv';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { ROOT } from '../../scripts/setup/shell.js';
import { bindVariants } from '../../src/policy/commands/bind-variants.ts';
import { MAX_YAML_ALIASES, MAX_YAML_DEPTH } from '../../src/policy/files/yaml-limits.ts';
import { buildPolicyJsonSchema } from '../../src/policy/schema/json-schema.ts';
import { renderPromptWithArguments } from '../../src/tools/prompt-tool.ts';
import { compileTestCommand, parseTestPolicy } from '../support/policy/parse-test-policy.js';

const bindTool = (tool, args) => bindVariants(compileTestCommand(tool), args)[0].invocation;
const withTool = (tool) => ({
  version: 1,
  tools: { t: { description: 'x', ...tool } },
  roles: { r: { tools: ['*'] } },
});

test.for([
  [{ split: true, allowDash: true }, ' -l\t"a b" ', ['-l', '"a', 'b"']],
  [{ split: true }, '  ', []],
  [{ type: 'array', join: ' ', flag: '--x' }, ['a', 'b c'], ['--x', 'a b c']],
  [
    { type: 'array', join: ',', items: { type: 'path', absolute: true } },
    ['a', 'b/../c'],
    ['/workspace/a,/workspace/c'],
  ],
  [{ type: 'array', join: ',' }, [], []],
  [{ flag: '--x', omitEmpty: true }, '', []],
  [{ flag: '--x', omitEmpty: true }, null, []],
  [{ type: 'boolean', flag: ['--color', 'always'] }, true, ['--color', 'always']],
  [{ flag: ['--x='] }, 'v', ['--x=', 'v']],
  [{ file: '.py', flag: '-f' }, '-\0', ['-f', '/tmp/warroom-ID/-p.py']],
])('the parameter %j turns the value %j into the arguments %j', ([parameter, value, expectedArgv]) => {
  expect(bindTool({ run: 'x {{-p}}', params: { '-p': parameter } }, { '-p': value }).argv).toEqual([
    'x',
    ...expectedArgv,
  ]);
});

test.for([
  [{ split: true }, 'a -b', 'may not start with "-"'],
  [{ type: 'array', join: ' ' }, ['-a'], 'may not start with "-"'],
  [{ type: 'array', join: ',', items: 'path' }, ['a', '../b'], 'leads outside'],
])('the parameter %j refuses the value %j', ([parameter, value, message]) => {
  expect(() => bindTool({ run: 'x', params: { p: parameter } }, { p: value })).toThrow(message);
});

test('braces can be escaped, and braces that are not a placeholder are kept', () => {
  expect(bindTool({ run: "x {{'{{'}}end}} {{.Name}}" }, {}).argv).toEqual(['x', '{{end}}', '{{.Name}}']);
});

test('the arguments and environment variables of steps keep their literal text', () => {
  const text =
    'version: 1\ntools:\n  t:\n    description: x\n    steps: [true, [chmod, 0755], { run: [py, 3.10], env: { A: 1.0 }, cwd: sub }]';
  const [{ invocation }] = bindVariants(parseTestPolicy(text).policy.commands.get('t'), {});
  expect(invocation).toMatchObject({
    argv: ['true'],
    nextSteps: [
      { argv: ['chmod', '0755'] },
      { argv: ['py', '3.10'], env: { A: '1.0' }, cwd: '/workspace/sub' },
    ],
  });
});

test.for([
  [{ run: 'a', steps: ['b'] }, 'only one of them'],
  [{ steps: ['a'], params: { p: {} } }, 'No step uses "p"'],
  [{ steps: ['a | b'] }, 'tools.t.steps.0.run: "run" does not use a shell'],
  [{ variants: [{ when: '../x', run: 'a' }] }, 'inside /workspace'],
  [{ run: 'a', guidance: 'slow' }, 'no guidance "slow"'],
  [{ run: 'a', hints: [{ pattern: '(?=x)', hint: 'x' }] }, 'RE2'],
  [{ run: 'a', output: { type: 'image', mimeType: 'text/plain' } }, 'not an image type'],
  [{ run: 'a', params: { p: { file: true, stdin: true } } }, 'only one of'],
])('the tool %j is a policy error', ([tool, message]) => {
  expect(() => parseTestPolicy(withTool(tool))).toThrow(message);
});

test.for([
  [{ run: 'python3.12 {{p}}', params: { p: { type: 'path' } } }, /interpreter/],
  [
    { run: '{{p}} x', params: { p: { enum: ['cat', '/bin/bash'], required: true } } },
    /bash is an interpreter/,
  ],
  [{ steps: ['true', 'xargs {{p}}'], params: { p: {} } }, /runs its arguments/],
  [{ run: 'ls', params: { p: { allowDash: true } } }, /allowDash/],
  [{ script: 'eval "$ARG_P"', params: { p: {} } }, /runs an argument/],
  [{ run: 'python3 --version' }, undefined],
  [{ run: 'make', params: { p: { enum: ['all'] } } }, undefined],
  [{ run: 'sh x', acceptRisk: true }, undefined],
])('the risk reported for the tool %j is %s', ([tool, risk]) => {
  expect(parseTestPolicy(withTool(tool)).risks.map(({ message }) => message)).toEqual(
    risk ? [expect.stringMatching(risk)] : [],
  );
});

test('a prompt substitutes only its declared arguments, and never interprets tags in their values', () => {
  const text = '{{a}} {{#if b}}b={{b}}{{else}}no b{{/if}} {{#if other}}{{other}}{{else}}x{{/if}}';
  const policy = (prompt) =>
    parseTestPolicy({ version: 1, prompts: { p: prompt }, roles: { r: { tools: [], prompts: ['p'] } } })
      .policy;
  const prompt = policy({ text, arguments: { a: { required: true }, b: null } })
    .roles.get('r')
    .prompts.get('p');
  const rest = ' {{#if other}}{{other}}{{else}}x{{/if}}';
  expect(renderPromptWithArguments(prompt, { a: '{{b}}', b: '$&' }, true)).toBe(`{{b}} b=$&${rest}`);
  expect(renderPromptWithArguments(prompt, {}, false)).toBe(`{{a}} no b${rest}`);
  expect(() => renderPromptWithArguments(prompt, {}, true)).toThrow('needs: a');
  expect(() => policy({ text: '{{#if a}}', arguments: { a: null } })).toThrow('has no {{/if}}');
});

describe('YAML is parsed up to its limits, and refused beyond them', () => {
  const nested = (depth) => `x: ${'['.repeat(depth - 1)}1${']'.repeat(depth - 1)}`;
  const aliases = (count) => `x: [&a 1${', *a'.repeat(count)}]`;
  const billionLaughs = Array.from(
    { length: 30 },
    (_, at) => `k${at + 1}: &k${at + 1} [${`*k${at},`.repeat(9)}]`,
  );

  test.for([
    ['nesting at the limit', nested(MAX_YAML_DEPTH), 'Unknown key "x"'],
    ['nesting over the limit', nested(MAX_YAML_DEPTH + 1), 'levels deep'],
    ['a million brackets', '['.repeat(1e6), 'levels deep'],
    ['deeply nested block lists', `${'- '.repeat(1e5)}1`, 'levels deep'],
    ['aliases at the limit', aliases(MAX_YAML_ALIASES), 'Unknown key "x"'],
    ['aliases over the limit', aliases(MAX_YAML_ALIASES + 1), 'aliases at most'],
    [
      'aliases that expand exponentially',
      ['k0: &k0 1', ...billionLaughs].join('\n'),
      'With its aliases expanded',
    ],
    ['an alias inside its own anchor', 'x: &a [*a]', 'inside its own anchor'],
  ])('%s', ([, text, message]) => {
    expect(() => parseTestPolicy(text)).toThrow(message);
  });
});

describe('the JSON Schema', () => {
  const validate = new Ajv({ allowUnionTypes: true }).compile(buildPolicyJsonSchema());

  test('matches policies/schema.json (update it with "warroom schema > policies/schema.json")', () => {
    expect(JSON.parse(readFileSync(`${ROOT}policies/schema.json`, 'utf8'))).toEqual(buildPolicyJsonSchema());
  });

  test.for(readdirSync(`${ROOT}policies`).filter((name) => name.endsWith('.yaml')))('accepts %s', (name) => {
    validate(parse(readFileSync(`${ROOT}policies/${name}`, 'utf8'), { merge: true }));
    expect(validate.errors).toBeNull();
  });

  test('accepts a layer', () => {
    expect(validate({ tools: { a: null }, sandboxes: { b: { memory: '1Gi' } }, limits: null })).toBe(true);
  });

  test('rejects a misspelled key and a tool without a description', () => {
    expect([withTool({ rum: 'x' }), { tools: { t: { run: 'x' } } }].map((each) => validate(each))).toEqual([
      false,
      false,
    ]);
  });
});
