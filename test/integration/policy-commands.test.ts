import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { createTempDirectory } from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';

// DOCKER_HOST points at nothing, to show that these commands do not need an engine.
const runWithoutEngine = (args, options) =>
  runWarroom(args, { ...options, env: { DOCKER_HOST: 'unix:///nonexistent', ...options?.env } });
const explain = (tool, role, args, ...more) =>
  runWithoutEngine(['explain', tool, '--role', role, '--args', JSON.stringify(args), ...more]);

function createPolicyWithTool(tool) {
  const directory = createTempDirectory();
  writeFileSync(
    join(directory, 'policy.yaml'),
    `version: 1\nroles: { a: { tools: ["*"] } }\ntools:\n  t:\n    description: x\n${tool}`,
  );
  return directory;
}

test('check passes the default policy without a warning', async () => {
  expect(await runWithoutEngine(['check'])).toEqual({
    code: 0,
    stderr: '',
    stdout: expect.stringContaining('is valid'),
  });
});

test('check fails on an error, but not on a warning', async () => {
  const broken = await runWithoutEngine(['check'], { cwd: createPolicyWithTool('    run: ls | wc\n') });
  expect(broken).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(/^policy\.yaml:6:10: error: .*"script"/),
  });
  const withWarning = await runWithoutEngine([
    'check',
    createPolicyWithTool('    run: head -n {{count}}\n    params: { count: { type: integer } }\n'),
  ]);
  expect(withWarning).toMatchObject({ code: 0, stderr: expect.stringMatching(/:6:10: warning: .*flag: -n/) });
});

test('explain shows what would run, and where', async () => {
  const { code, stdout } = await explain('git_log', 'reviewer', { count: 3, path: '-odd' });
  expect(code).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({
    argv: ['git', 'log', '--oneline', '-n', '3', '--', './-odd'],
    cwd: '/workspace',
    sandbox: 'default',
    workspace: 'read-only',
  });
});

test.each([
  ['git_commit', 'reviewer', {}, 'not_granted'],
  ['git_comit', 'engineer', {}, 'unknown_tool'],
  ['git_log', 'nobody', {}, 'unknown_role'],
  ['git_log', 'engineer', { count: 0 }, 'invalid_arguments'],
  ['git_log', 'engineer', { path: '../x' }, 'path_not_allowed'],
])('explain says why %s is refused for %s with %j', async (tool, role, args, errorCode) => {
  const { code, stdout } = await explain(tool, role, args);
  expect([code, JSON.parse(stdout).code]).toEqual([1, errorCode]);
});

test('explain does not print the values of environment variables', async () => {
  const policy = createPolicyWithTool('    run: env\n    env: { KEY: "x-{env:PATH}" }\n');
  expect(JSON.parse((await explain('t', 'a', {}, '--policy', policy)).stdout).env).toEqual({
    KEY: 'x-{env:PATH}',
  });
});

test('explain points out that it is not using the policy in the current directory', async () => {
  const { stderr } = await runWithoutEngine(['explain', 't', '--role', 'a'], {
    cwd: createPolicyWithTool('    run: ls'),
  });
  expect(stderr).toContain('--policy policy.yaml');
});

test.each([
  [['nonsense']],
  [['explain', 'git_log']],
  [['explain', 'git_log', '--role', 'a', '--args', '[1]']],
  [['token', '--tenant', 'a']],
  [['token', '--tenant', 'a/b', '--role', 'r', '--room', 'x']],
  [['serve', '--port', 'many']],
  [['rooms', 'cp', 'a', 'b', '--token', 'x']],
])('the invalid command line %j exits with 2', async (args) => {
  expect(await runWithoutEngine(args, { cwd: createTempDirectory() })).toEqual({
    code: 2,
    stdout: '',
    stderr: expect.stringMatching(/\w/),
  });
});
