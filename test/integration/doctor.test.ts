import { chmodSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BUSYBOX } from '../support/docker.js';
import { tempFolder } from '../support/fixtures.js';
import { folderWith } from '../support/folders.js';
import { warroom } from '../support/gateway.js';
import { shellPolicy } from '../support/policies.js';

const verdicts = (stdout) => stdout.match(/^\w+ +\w+/gm).map((line) => line.replace(/ +/, ' '));

test('doctor passes on a machine that is ready, and creates no files', async () => {
  const cwd = tempFolder();
  const { code, stdout } = await warroom(['doctor'], { cwd });
  expect([code, readdirSync(cwd)]).toEqual([0, []]);
  expect(verdicts(stdout)).toEqual([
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
  const cwd = folderWith({ 'policy.yaml': shellPolicy({ sandbox: { disk: '128Ti' } }) });
  const { stdout } = await warroom(['doctor', '--policy', '.'], { cwd });
  expect(stdout).toContain('Only the supervisor enforces');
});

test('doctor suggests a fix for every failure', async () => {
  const cwd = folderWith({
    'policy.yaml': 'version: 2',
    '.warroom/warroom.db': 'x'.repeat(9999),
    '.warroom/signing-key.pem': 'x',
  });
  const { code, stdout } = await warroom(['doctor', '--policy', '.'], {
    cwd,
    env: { DOCKER_HOST: 'unix:///no/such.sock' },
  });
  expect([code, verdicts(stdout)]).toEqual([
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
  const cwd = folderWith({ 'policy.yaml': shellPolicy({ sandboxes, roles }) });
  await warroom(['token', '--tenant', 't', '--admin'], { cwd });
  chmodSync(join(cwd, '.warroom/signing-key.pem'), 0o644);
  const { code, stdout } = await warroom(['doctor', '--policy', '.'], { cwd });
  expect([code, verdicts(stdout).slice(-4)]).toEqual([
    1,
    ['ok images', 'ok disk', 'warning images', 'failed images'],
  ]);
  for (const mend of ['chmod 600', 'docker pull warroom-test-absent:1', 'no-such-runtime'])
    expect(stdout).toContain(mend);
});
