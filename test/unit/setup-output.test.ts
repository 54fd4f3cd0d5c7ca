import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { ROOT } from '../../scripts/setup/shell.js';

/** Runs a noisy command as a set-up step, in a new process because a failed step ends its process. */
function runStep(exitCode) {
  const script = `import { run } from './scripts/setup/shell.js';
    run('sh', ['-c', 'printf out-%s 1; printf err-%s 2 >&2; exit ${exitCode}']);`;
  return spawnSync(process.execPath, ['--input-type=module', '--eval', script], {
    cwd: ROOT,
    encoding: 'utf8',
  });
}

test('a set-up step that succeeds prints none of its output', () => {
  expect(runStep(0)).toMatchObject({ status: 0, stdout: '', stderr: '' });
});

test('a set-up step that fails prints its output and names the command', () => {
  const { status, stderr } = runStep(3);
  expect(status).toBe(1);
  expect(stderr).toMatch(/out-1\nerr-2\nsh -c .* failed\./);
});
