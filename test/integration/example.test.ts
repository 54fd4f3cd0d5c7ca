import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';

test('the team example passes a signed push webhook through the manager, engineer and qa roles', async () => {
  const { stdout } = await promisify(execFile)(process.execPath, ['examples/team/run.js'], { cwd: ROOT });
  expect(stdout.trim().split('\n')).toEqual([
    'Before: failed',
    'hook:github (hook): Pushed to main: Add a failing test of the total',
    'manager (task): Please take this. Pushed to main: Add a failing test of the total',
    'engineer (done): The total is now a sum.',
    expect.stringMatching(/^qa \(verdict\): passed: \w+ Add up the prices$/),
    'manager (status): Checked and committed.',
  ]);
});
