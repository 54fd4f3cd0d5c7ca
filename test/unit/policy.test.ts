import { describe, expect, test } from 'vitest';
import { parseDuration, parseSize } from '../../src/util/quantities.ts';
import { sandboxFingerprint } from '../../src/policy/sandboxes/fingerprint.ts';
import { resolveSandbox } from '../../src/policy/sandboxes/resolve-sandbox.ts';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';

const MIB = 2 ** 20;
const ROLE = 'roles: { a: { tools: ["*"] } }\n';
/** Returns a policy with one tool. `lines` start at line 6 of the text. */
const withTool = (lines) =>
  `version: 1\n${ROLE}tools:\n  t:\n    description: x\n${lines.replace(/^/gm, '    ')}\n`;

test('a minimal policy gets the documented defaults', () => {
  const { policy } = parseTestPolicy(withTool('run: ls'));
  expect(policy.roles.get('a').sandbox).toMatchObject({
    image: undefined,
    cpus: 1,
    memory: 512 * MIB,
    pids: 256,
    disk: 1024 * MIB,
    warm: 2,
    workspace: 'read-write',
  });
  expect(policy.commands.get('t')).toMatchObject({
    timeoutMs: 600_000,
    waitMs: 25_000,
    maxOutput: 32 * 1024,
  });
  expect(policy.rooms).toEqual({ idleMs: 900_000, retainMs: 7 * 86_400_000 });
  expect(policy.limits).toMatchObject({ rooms: 50, concurrentCalls: 32, callsPerMinute: 6000 });
});

test.each([
  ['', /:1:1: error: version: .*"version: 1"/],
  ['- 1', /:1:1: error: Write a mapping/],
  ['version: 1\ntols: {}', /:2:1: error: .*Did you mean "tools"\?/],
  ['version: 1\nroles:\n\ta: {}', /:3:1: error: .*tabs/],
  ['version:\u00A01\nroles: {}', /:1:1: error: .*no-break space/],
  ['```yaml\nversion: 1', /:1:1: error: .*fence/],
  ['version: 1\nversion: 1', /:2:1: error: .*twice/],
  ['version: 1\nroles:\n  a: { tools: [*] }', /:3:16: error: .*quotes/],
  ['version: 1\nroles:\n  a: {}', /:3:3: error: roles.a.tools: .*required/],
  ['version: 1\nroles:\n  a b: { tools: [] }', /:3:3: error: .*A name here/],
  ['version: 1\nroles:\n  a: { tools: [workspace_raed] }', /:3:16: error: .*Did you mean "workspace_read"/],
  ['version: 1\nroles:\n  a: { tools: [], deny: [room_clos] }', /:3:26: error: .*Did you mean "room_close"/],
  ['version: 1\nroles:\n  a: { tools: ["!room_close"] }', /:3:16: error: .*"deny"/],
  ['version: 1\nroles:\n  a: { tools: [], sandbox: big }', /:3:28: error: .*no sandbox "big"/],
  ['version: 1\nsandboxes:\n  a: { memory: 512 }', /:3:16: error: .*512 is 512 B/],
  ['version: 1\nsandboxes:\n  a: { network: { routes: [x] } }', /:3:28: error: .*no "x" under "routes"/],
  ['version: 1\nrooms: { idle: soon }', /:2:16: error: .*such as 30s/],
  [`version: 1\n${ROLE}limits: { memory: 100Mi }`, /:3:19: error: .*needs 512 MiB/],
  [withTool('timeout: 1s'), /:4:3: error: .*"run" or "script"/],
  [withTool('run: a\nscript: b'), /:4:3: error: .*only one of them/],
  [withTool('run: a && b'), /:6:10: error: .*&&.*"script"/],
  [withTool('run: a > b'), /:6:10: error: .*"script"/],
  [withTool('run: |\n  a\n  b'), /:6:10: error: .*one command/],
  [withTool("run: a 'b"), /:6:10: error: .*never closed/],
  [withTool('run: A=1 b'), /:6:10: error: .*"env"/],
  [withTool('run: [a, {{b}}]'), /:6:14: error: .*quotes: "\{\{name\}\}"/],
  [withTool('run: a {{pth}}\nparams: { path: {} }'), /:6:10: error: .*Did you mean "path"/],
  [withTool('run: "{{p}}"\nparams: { p: { required: true } }'), /:6:10: error: .*enum/],
  [withTool('run: a\nparams: { p: { type: int } }'), /:7:26: error: .*string, integer/],
  [withTool('run: a\nparams: { p: { type: integer, default: x } }'), /:7:44: error: .*whole number/],
  [withTool('run: a\nparams: { p: { enum: [1] } }'), /:7:27: error: .*quotes/],
  [withTool('run: a\nparams: { p: { type: boolean } }'), /:7:15: error: .*"flag"/],
  [withTool('run: a\nparams: { p: { pattern: "(?=a)" } }'), /:7:29: error: .*RE2/],
  [withTool('run: a\nparams: { p: { stdin: true }, q: { stdin: true } }'), /:7:5: error: .*Only one/],
  [withTool('script: a\nparams: { a-b: {}, a_b: {} }'), /:7:24: error: .*ARG_A_B/],
  [withTool('run: a\ncwd: ../x'), /:7:10: error: .*inside/],
  [withTool('run: a\nenv: { A: "{env:UNSET}" }'), /:7:15: error: .*UNSET is not set/],
  [withTool('run: a\nenv: { A: "${vault:a}" }'), /:7:15: error: .*\{vault:name\/key\}/],
  [Buffer.from('version: 1\n# caf\xe9', 'latin1'), /:2:1: error: .*UTF-8/],
])('the error in %j is reported with its position and a fix', (text, expected) => {
  expect(() => parseTestPolicy(text)).toThrow(expected);
});

test.each([
  [withTool('run: head -n {{count}}\nparams: { count: {} }'), /flag: -n/],
  [withTool('script: echo {{name}}\nparams: { name: {} }'), /\$ARG_NAME/],
  ['version: 1\nroles: { a: { tools: [nothing_*] } }', /matches no tool/],
  ['version: 1', /No role/],
  [withTool('run: cat ${file}\nparams: { file: {} }'), /Write \{\{file\}\}/],
  [withTool('run: ls *.py'), /\*\.py is passed as it is/],
  [withTool('run: echo $HOME'), /\$HOME is passed as it is/],
  [withTool('run: [ls -la]'), /Split this one/],
  [withTool('run: cd src'), /"cwd"/],
  [withTool('run: env\nenv: { A: "${HOME}" }'), /\{env:HOME\}/],
  [withTool('script: echo "$ARG_FILE_NAME"\nparams: { fileName: {} }'), /Did you mean "ARG_FILENAME"/],
  [withTool('run: grep -e {{words}} .\nparams: { words: { type: array } }'), /flag: -e/],
])('%j loads with a warning', (text, expected) => {
  expect(parseTestPolicy(text).warnings).toMatchObject([
    { severity: 'warning', message: expect.stringMatching(expected) },
  ]);
});

test('shell syntax inside quotes causes no warning', () => {
  expect(parseTestPolicy(withTool(`run: find . -name '*.py' -exec sh -c "echo $0" {} +`)).warnings).toEqual(
    [],
  );
});

test('aliases that expand exponentially are refused', () => {
  const levels = Array.from(
    { length: 12 },
    (_, level) => `a${level + 1}: &a${level + 1} [${`*a${level},`.repeat(9)}]`,
  );
  expect(() => parseTestPolicy(['a0: &a0 [x]', ...levels].join('\n'))).toThrow(/alias/i);
});

test('arguments and environment variables keep their literal text', () => {
  const [{ steps }] = parseTestPolicy(
    withTool('run: [chmod, 0755, 3.10, true, ~]\nenv: { V: 1.0 }'),
  ).policy.commands.get('t').variants;
  expect([steps[0].program.argv.flat(), steps[0].env.get('V')]).toEqual([
    ['chmod', '0755', '3.10', 'true', '~'],
    ['1.0'],
  ]);
});

describe('a file compiles to the same policy', () => {
  const text = withTool('script: |\n  echo é\n  echo two');
  test.each([
    ['with a byte-order mark', `\uFEFF${text}`],
    ['with CRLF', text.replaceAll('\n', '\r\n')],
    ['in UTF-16', Buffer.from(`\uFEFF${text}`, 'utf16le')],
    ['in big-endian UTF-16', Buffer.from(text, 'utf16le').swap16()],
    ['with a merge key', text.replace('description: x', '<<: { description: x }')],
  ])('%s', (_, variant) =>
    expect(parseTestPolicy(variant).policy.commands).toEqual(parseTestPolicy(text).policy.commands),
  );
});

test('sizes and durations are parsed in their common notations', () => {
  expect(['512M', '512Mi', '512MiB', '512 mb', '0.5G', 512 * MIB].map(parseSize)).toEqual(
    Array(6).fill(512 * MIB),
  );
  expect([90, '90', '90s', '1m30s', '1.5m', '90000ms'].map(parseDuration)).toEqual(Array(6).fill(90_000));
  expect([parseSize('1X'), parseSize(-1), parseDuration('1w'), parseDuration('')]).toEqual(
    Array(4).fill(undefined),
  );
});

describe('grants', () => {
  const tool = { description: 'x', run: 'x' };
  const listGrantedTools = (role) => [
    ...parseTestPolicy({
      version: 1,
      tools: { git_log: tool, build: tool },
      roles: { a: role },
    }).policy.roles.get('a').tools,
  ];
  const OPERATIONS = ['operation_status', 'operation_wait', 'operation_cancel', 'operation_output'];
  const WORKSPACE = ['read', 'write', 'edit', 'list', 'search', 'delete'].map((verb) => `workspace_${verb}`);

  test.each([
    [{ tools: ['*'] }, ['git_log', 'build', ...WORKSPACE, ...OPERATIONS]],
    [{ tools: ['**', '*_info'], deny: ['workspace_*'] }, ['git_log', 'build', ...OPERATIONS]],
    [{ tools: ['room_*'] }, ['room_info', 'room_close', 'room_set_status', 'room_run_gates']],
    [{ tools: ['git_*'], deny: ['operation_cancel'] }, ['git_log', ...OPERATIONS.toSpliced(2, 1)]],
    [{ tools: ['build', 'room_info'], deny: ['build'] }, ['room_info']],
    [{ tools: ['*', 'room_*'], deny: ['*'] }, []],
  ])('the role %j is granted %j', (role, expected) => expect(listGrantedTools(role)).toEqual(expected));

  test('a command that overrides an operation tool is not granted implicitly with other commands', () => {
    const { policy } = parseTestPolicy({
      version: 1,
      tools: { build: tool, operation_wait: tool },
      roles: { a: { tools: ['build'] } },
    });
    expect(policy.roles.get('a').tools).not.toContain('operation_wait');
  });
});

test('equivalent sandboxes have the same fingerprint, and a read-only role’s sandbox has a different one', () => {
  const roles = {
    a: { tools: [] },
    b: { tools: [], sandbox: 'twin' },
    c: { tools: [], workspace: 'read-only' },
  };
  const { policy } = parseTestPolicy({ version: 1, sandboxes: { twin: { warm: 9 } }, roles });
  const [a, b, c] = [...policy.roles.values()].map((role) => sandboxFingerprint(resolveSandbox(role)));
  expect([a === b, a === c]).toEqual([true, false]);
});
