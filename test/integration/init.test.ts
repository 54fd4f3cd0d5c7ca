import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { BUSYBOX } from '../support/engines/docker.js';
import { openEditor } from '../support/clients/stdio-editor.js';
import { createTempDirectory } from '../support/fixtures.js';
import { createDirectoryWith, writeFiles } from '../support/files.js';
import { runWarroom } from '../support/gateway/gateway.js';

const init = (cwd, ...args) =>
  runWarroom(['init', ...args], { cwd, env: { XDG_STATE_HOME: createTempDirectory() } });
const readPolicy = (directory) => parse(readFileSync(join(directory, 'policy.yaml'), 'utf8'));

test.for([
  [
    {
      'package.json': `\uFEFF${JSON.stringify({ scripts: { test: 'x', 'lint:fix': 'x', dev: 'x', pretest: 'x' } })}`,
      '.nvmrc': 'v22.1',
    },
    'node:22',
    ['test', 'lint_fix'],
  ],
  [
    { 'pyproject.toml': '[project]\nrequires-python = "~=3.11"\n[tool.ruff]' },
    'python:3.11',
    ['install', 'run_python', 'test', 'lint', 'format'],
  ],
  [{ 'Cargo.toml': '[package]' }, 'rust:1', ['build', 'check', 'test']],
  [{ 'go.mod': 'module x\r\ngo 1.23.1\r\n' }, 'golang:1.23', ['build', 'test', 'vet', 'format']],
  [
    { Makefile: 'A := 1\n.PHONY: all\nall: x ## Build it all.\n\tcc\n%.o: %.c\ndeploy:\n' },
    'buildpack-deps:bookworm',
    ['make_all'],
  ],
  [
    { 'package.json': { scripts: { test: 'x' } }, 'Cargo.toml': '' },
    'node:24',
    ['node_test', 'rust_build', 'rust_check', 'rust_test'],
  ],
])('init writes a policy without warnings for %j', async ([files, image, tools]) => {
  const project = createDirectoryWith(files);
  const { code, stdout } = await init(project);
  expect([code, stdout]).toEqual([0, expect.stringMatching(/claude mcp add[^]*"mcpServers"[^]*"servers"/)]);
  expect([readPolicy(project).sandboxes.default.image, Object.keys(readPolicy(project).tools)]).toEqual([
    image,
    tools,
  ]);
  expect(await runWarroom(['check', '--strict'], { cwd: project })).toMatchObject({ code: 0, stderr: '' });
});

test('init does not replace an existing policy without --force', async () => {
  const project = createDirectoryWith({ 'policy.yaml': 'mine', 'package.json': '{' });
  expect(await init(project)).toMatchObject({ code: 1, stderr: expect.stringContaining('--force') });
  expect(readPolicy(project)).toBe('mine');
});

test('init names a project file that it cannot parse, and keeps the existing policy even with --force', async () => {
  const project = createDirectoryWith({ 'policy.yaml': 'mine', 'package.json': '{' });
  expect(await init(project, '--force')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Cannot read package.json'),
  });
  expect(readPolicy(project)).toBe('mine');
});

test('the policy that init writes runs a project’s tests', async () => {
  const project = createDirectoryWith({
    'setup.py': '',
    'test_a.py': 'import unittest\nclass T(unittest.TestCase):\n  def test(self): pass',
  });
  await init(project, '--image', process.env.WARROOM_TEST_BASE_IMAGE);
  const editor = await openEditor(project);
  expect((await editor.wait((await editor.call('test')).operationId)).stderr).toContain('Ran 1 test');
});

test('--from-help drafts a working tool with typed parameters', async () => {
  const project = createDirectoryWith({ 'a.txt': '1\n2\n3\n' });
  const { stdout } = await init(project, '--from-help', '--', 'head');
  expect(parse(stdout).tools.head.params).toMatchObject({
    lines: { flag: '--lines=' },
    quiet: { type: 'boolean', flag: '--quiet' },
    file: { type: 'array', items: 'path' },
  });
  const editor = await openEditor(writeFiles(project, { 'policy.yaml': stdout }));
  expect((await editor.call('head', { lines: 2, file: ['a.txt'] })).stdout).toBe('1\n2\n');
});

test('--from-help runs the program in a read-only sandbox, and omits options that run commands', async () => {
  const program =
    'import argparse, os\np = argparse.ArgumentParser(description=f\'Writable: {os.access(".", os.W_OK)} so far\')\n';
  const options =
    "p.add_argument('--mode', choices=['a', 'b'])\np.add_argument('--exec', metavar='COMMAND')\np.add_argument('path')\np.parse_args()";
  const project = createDirectoryWith({ 'tool.py': program + options });
  const { stdout, stderr } = await init(project, '--from-help', '--', 'python3', 'tool.py');
  expect(Object.values(parse(stdout).tools)).toEqual([
    {
      description: 'Writable: False so far',
      run: ['python3', 'tool.py'],
      params: { mode: { enum: ['a', 'b'], flag: '--mode' }, path: { type: 'path', required: true } },
    },
  ]);
  expect(stderr).toContain('--exec');
});

test('--from-help suggests --image when the program is not in the image', async () => {
  expect(await init(createTempDirectory(), '--from-help', '--image', BUSYBOX, '--', 'absent')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--image'),
  });
});

test('--from-help parses find’s help, which has several options per line, and puts its paths first', async () => {
  const project = createDirectoryWith({ 'in/a.txt': '', 'in/b.md': '', 'in/deep/c.txt': '', 'out.txt': '' });
  const { stdout, stderr } = await init(project, '--from-help', '--', 'find');
  expect(stderr).toContain('-exec, -ok, -execdir, -okdir');
  const editor = await openEditor(writeFiles(project, { 'policy.yaml': stdout }));
  const args = { path_argument: ['in'], maxdepth: 1, name: '*.txt', type: 'f', depth: true };
  expect((await editor.call('find', args)).stdout).toBe('in/a.txt\n');
});
