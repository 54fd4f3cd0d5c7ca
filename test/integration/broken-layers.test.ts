import { expect, test } from 'vitest';
import { startTestGateway } from '../support/fixtures.js';
import { createDirectoryWith, writeFiles } from '../support/files.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';

const [ACME, GLOBEX] = ['acme', 'globex'].map((name) => `tenants/${name}/policy.yaml`);
const buildEchoLayer = (word) => ({
  tools: { say: { description: word, run: `echo ${word}`, wait: '10m' } },
});
const callSay = async (room) => (await room.call('say')).stdout;

async function readReloadMetrics(gateway) {
  const countReloads = (result) => gateway.metric('warroom_policy_reloads_total', { result });
  return {
    succeeded: await countReloads('succeeded'),
    failed: await countReloads('failed'),
    current: await gateway.metric('warroom_policy_current'),
  };
}

async function requestAsTenant(gateway, tenant) {
  const headers = { authorization: `Bearer ${await gateway.token({ tenant })}` };
  const response = await fetch(`${gateway.url}/rooms/any/mcp`, { method: 'POST', headers });
  return { status: response.status, ...(await response.json()) };
}

test('a broken layer affects only its own tenant, which keeps its last good version or is refused if it has none', async () => {
  const directory = createDirectoryWith({
    'policy.yaml': shellPolicy(),
    [ACME]: buildEchoLayer('good'),
    [GLOBEX]: buildEchoLayer('one'),
  });
  const gateway = await startTestGateway({ flags: ['--policy', directory] });
  const [acme, globex] = [await gateway.room(), await gateway.room({ tenant: 'globex' })];

  writeFiles(directory, { [ACME]: 'tools: [' });
  await expect.poll(() => readReloadMetrics(gateway)).toEqual({ succeeded: 0, failed: 1, current: 0 });
  await expect.poll(() => gateway.logs).toMatch(/"tenant":"acme".*acme\/policy.yaml:1.*last good one/);
  writeFiles(directory, { [GLOBEX]: buildEchoLayer('two') });
  await expect.poll(() => readReloadMetrics(gateway)).toEqual({ succeeded: 1, failed: 1, current: 0 });
  expect([await callSay(acme), await callSay(globex)]).toEqual(['good\n', 'two\n']);

  writeFiles(directory, { 'tenants/initech/policy.yaml': { tols: { sh: null } } });
  await expect
    .poll(() => requestAsTenant(gateway, 'initech'))
    .toMatchObject({ status: 503, error: 'policy_unavailable' });

  writeFiles(directory, {
    [ACME]: buildEchoLayer('fixed'),
    'tenants/initech/policy.yaml': buildEchoLayer('new'),
  });
  await expect.poll(() => readReloadMetrics(gateway)).toMatchObject({ failed: 2, current: 1 });
  expect([await callSay(acme), await callSay(await gateway.room({ tenant: 'initech' }))]).toEqual([
    'fixed\n',
    'new\n',
  ]);
});

test('a gateway starts with a broken layer, refuses only that tenant, and keeps its workspace', async () => {
  const layer = { rooms: { retain: '1d' } };
  const directory = createDirectoryWith({
    'policy.yaml': shellPolicy({ rooms: { retain: '1s' } }),
    [ACME]: layer,
  });
  const gateway = await startTestGateway({ flags: ['--policy', directory] });
  await (await gateway.room({ name: 'kept' })).write('file', 'still here');
  await gateway.stop();
  writeFiles(directory, { [ACME]: { ...layer, include: 'absent.yaml' } });
  await gateway.start();

  await expect.poll(() => gateway.logs).toMatch(/"tenant":"acme".*absent.yaml.*requests are refused/);
  expect(await readReloadMetrics(gateway)).toEqual({ succeeded: 0, failed: 0, current: 0 });
  expect((await fetch(`${gateway.url}/readyz`)).status).toBe(200);
  const refusal = await requestAsTenant(gateway, 'acme');
  expect(refusal).toMatchObject({ status: 503, message: expect.stringContaining('warroom check') });
  expect(refusal.message).not.toContain('absent.yaml');
  expect(await runWarroom(['check', directory])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('absent.yaml'),
  });

  // The base policy's retain period deletes this newer room, which shows that acme's older room was skipped.
  expect(await (await gateway.room({ tenant: 'globex' })).out('echo served')).toBe('served\n');
  await expect.poll(async () => (await gateway.volumes()).length).toBe(1);
  writeFiles(directory, { [ACME]: layer });
  await expect.poll(() => readReloadMetrics(gateway)).toMatchObject({ current: 1 });
  expect(await (await gateway.room({ name: 'kept' })).read('file')).toBe('still here');
});

test('when two tenants’ webhooks share a route, a delivery goes to the one whose secret matches', async () => {
  const buildWebhookLayer = (tenant, secret) => ({
    ...buildEchoLayer(tenant),
    hooks: { in: { tenant, room: 'ci', role: 'engineer', tool: 'say', signature: 'bearer', secret } },
  });
  const directory = createDirectoryWith({
    'policy.yaml': shellPolicy(),
    [ACME]: buildWebhookLayer('acme', 'first'),
    [GLOBEX]: buildWebhookLayer('globex', 'second'),
  });
  const gateway = await startTestGateway({ flags: ['--policy', directory] });
  const deliver = async (secret) =>
    (
      await fetch(`${gateway.url}/hooks/in`, {
        method: 'POST',
        headers: { authorization: `Bearer ${secret}` },
      })
    ).status;

  expect([await deliver('second'), await deliver('third')]).toEqual([202, 401]);
  await expect.poll(() => gateway.audit('--tool', 'say')).toMatchObject([{ tenant: 'globex' }]);
  expect(await deliver('first')).toBe(202);
  writeFiles(directory, { [GLOBEX]: buildWebhookLayer('globex', 'first') });
  await expect.poll(() => deliver('first')).toBe(404);
});
