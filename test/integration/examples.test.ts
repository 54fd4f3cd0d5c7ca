import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';

async function runExample(name) {
  const { stdout } = await promisify(execFile)(process.execPath, [`examples/${name}/run.js`], { cwd: ROOT });
  return stdout.trim().split('\n');
}

test('the team example passes a signed push webhook through the manager, engineer and qa roles', async () => {
  expect(await runExample('team')).toEqual([
    'Before: failed',
    'hook:github (hook): Pushed to main: Add a failing test of the total',
    'manager (task): Please take this. Pushed to main: Add a failing test of the total',
    'engineer (done): The total is now a sum.',
    expect.stringMatching(/^qa \(verdict\): passed: \w+ Add up the prices$/),
    'manager (status): Checked and committed.',
  ]);
});

test('the reviewer example lets a read-only role run code but not change files', async () => {
  expect(await runExample('read-only-reviewer')).toEqual([
    'The engineer runs the script: wrote report.txt',
    'The reviewer reads its report: done',
    'The reviewer runs the script: Read-only file system',
    'The reviewer deletes the report: warroom: Unknown tool: "workspace_delete"',
  ]);
});

test('the credentials example reaches its API through the route and not directly', async () => {
  const [viaRoute, direct] = await runExample('api-credentials');
  expect(viaRoute).toBe('Through the route: Sunny in lisbon');
  expect(direct).toMatch(/^Directly: .* is not in the sandbox's network.allow/);
});

test('the tenants example keeps two tenants’ files and tools apart', async () => {
  expect(await runExample('tenants')).toEqual([
    'acme reads the plan: Ship on Friday',
    'globex reads the plan: warroom: not_found: "plan.txt" does not exist.',
    'acme counts its words: 3 plan.txt',
    'globex counts its words: warroom: Unknown tool: "count_words"',
  ]);
});
