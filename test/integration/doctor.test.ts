import { chmodSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BUSYBOX } from '../support/engines/docker.js';
import { createTempDirectory } from '../support/fixtures.js';
import { createDirectoryWith } from '../support/files.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';

const parseVerdicts = (stdout) => stdout.match(/^\w+ +\w+/gm).map((line) => line.replace(/ +/, ' '));

test('doctor passes on a machine that is ready, and creates no files', async () => {
  const cwd = createTempDirectory();
  const { code, stdout } = await runWarroom(['doctor'], { cwd });
  expect([code, readdirSync(cwd)]).toEqual([0, []]);
  expect(parseVerdicts(stdout)).toEqual([
    'ok policy',
    'ok store',
    'ok keys',
    'ok engine',
    expect.stringMatching(/(ok|warning) cgroups/),
    'ok images',
    'ok disk',
  ]);
  expect(stdout).toMatch(
    /(Only the supervisor enforces|The kernel enforces a hard limit of 2 GiB, and the supervisor) the quota of 1 GiB/,
  );
});

test('doctor does not mistake a shared disk that is smaller than the quota for a hard limit', async () => {
  const cwd = createDirectoryWith({ 'policy.yaml': shellPolicy({ sandbox: { disk: '128Ti' } }) });
  const { stdout } = await runWarroom(['doctor', '--policy', '.'], { cwd });
  expect(stdout).toContain('Only the supervisor enforces');
});

test('doctor suggests a fix for every failure', async () => {
  const cwd = createDirectoryWith({
    'policy.yaml': 'version: 2',
    '.warroom/warroom.db': 'x'.repeat(9999),
    '.warroom/signing-key.pem': 'x',
  });
  const { code, stdout } = await runWarroom(['doctor', '--policy', '.'], {
    cwd,
    env: { DOCKER_HOST: 'unix:///no/such.sock' },
  });
  expect([code, parseVerdicts(stdout)]).toEqual([
    1,
    ['failed policy', 'failed store', 'failed keys', 'failed engine', 'skipped cgroups', 'skipped images'],
  ]);
  expect(stdout.match(/Fix: /g)).toHaveLength(4);
});

test('doctor reports a missing image, a sandbox that cannot start, and a world-readable key', async () => {
  const sandboxes = {
    absent: { image: 'warroom-test-absent:1' },
    odd: { image: BUSYBOX, runtime: 'no-such-runtime' },
  };
  const roles = { a: { tools: ['*'], sandbox: 'absent' }, b: { tools: ['*'], sandbox: 'odd' } };
  const cwd = createDirectoryWith({ 'policy.yaml': shellPolicy({ sandboxes, roles }) });
  await runWarroom(['token', '--tenant', 't', '--admin'], { cwd });
  chmodSync(join(cwd, '.warroom/signing-key.pem'), 0o644);
  const { code, stdout } = await runWarroom(['doctor', '--policy', '.'], { cwd });
  expect([code, parseVerdicts(stdout).slice(-4)]).toEqual([
    1,
    ['ok images', 'ok disk', 'warning images', 'failed images'],
  ]);
  for (const fix of ['chmod 600', 'docker pull warroom-test-absent:1', 'no-such-runtime'])
    expect(stdout).toContain(fix);
});
