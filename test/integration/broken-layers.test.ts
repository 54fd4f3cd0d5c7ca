import { expect, test } from 'vitest';
import { ownGateway } from '../support/fixtures.js';
import { folderWith, writeFiles } from '../support/folders.js';
import { warroom } from '../support/gateway.js';
import { shellPolicy } from '../support/policies.js';

const [ACME, GLOBEX] = ['acme', 'globex'].map((name) => `tenants/${name}/policy.yaml`);
const saying = (word) => ({ tools: { say: { description: word, run: `echo ${word}`, wait: '10m' } } });
const said = async (room) => (await room.call('say')).stdout;

async function standing(gateway) {
  const reloads = (result) => gateway.metric('warroom_policy_reloads_total', { result });
  return {
    succeeded: await reloads('succeeded'),
    failed: await reloads('failed'),
    current: await gateway.metric('warroom_policy_current'),
  };
}

async function answerTo(gateway, tenant) {
  const headers = { authorization: `Bearer ${await gateway.token({ tenant })}` };
  const response = await fetch(`${gateway.url}/rooms/any/mcp`, { method: 'POST', headers });
  return { status: response.status, ...(await response.json()) };
}

test('a broken layer affects only its own tenant, which keeps its last good version or is refused if it has none', async () => {
  const folder = folderWith({
    'policy.yaml': shellPolicy(),
    [ACME]: saying('good'),
    [GLOBEX]: saying('one'),
  });
  const gateway = await ownGateway({ flags: ['--policy', folder] });
  const [acme, globex] = [await gateway.room(), await gateway.room({ tenant: 'globex' })];

  writeFiles(folder, { [ACME]: 'tools: [' });
  await expect.poll(() => standing(gateway)).toEqual({ succeeded: 0, failed: 1, current: 0 });
  await expect.poll(() => gateway.logs).toMatch(/"tenant":"acme".*acme\/policy.yaml:1.*last good one/);
  writeFiles(folder, { [GLOBEX]: saying('two') });
  await expect.poll(() => standing(gateway)).toEqual({ succeeded: 1, failed: 1, current: 0 });
  expect([await said(acme), await said(globex)]).toEqual(['good\n', 'two\n']);

  writeFiles(folder, { 'tenants/initech/policy.yaml': { tols: { sh: null } } });
  await expect
    .poll(() => answerTo(gateway, 'initech'))
    .toMatchObject({ status: 503, error: 'policy_unavailable' });

  writeFiles(folder, { [ACME]: saying('fixed'), 'tenants/initech/policy.yaml': saying('new') });
  await expect.poll(() => standing(gateway)).toMatchObject({ failed: 2, current: 1 });
  expect([await said(acme), await said(await gateway.room({ tenant: 'initech' }))]).toEqual([
    'fixed\n',
    'new\n',
  ]);
});

test('a gateway starts with a broken layer, refuses only that tenant, and keeps its workspace', async () => {
  const layer = { rooms: { retain: '1d' } };
  const folder = folderWith({ 'policy.yaml': shellPolicy({ rooms: { retain: '1s' } }), [ACME]: layer });
  const gateway = await ownGateway({ flags: ['--policy', folder] });
  await (await gateway.room({ name: 'kept' })).write('file', 'still here');
  await gateway.stop();
  writeFiles(folder, { [ACME]: { ...layer, include: 'absent.yaml' } });
  await gateway.start();

  await expect.poll(() => gateway.logs).toMatch(/"tenant":"acme".*absent.yaml.*requests are refused/);
  expect(await standing(gateway)).toEqual({ succeeded: 0, failed: 0, current: 0 });
  expect((await fetch(`${gateway.url}/readyz`)).status).toBe(200);
  const refusal = await answerTo(gateway, 'acme');
  expect(refusal).toMatchObject({ status: 503, message: expect.stringContaining('warroom check') });
  expect(refusal.message).not.toContain('absent.yaml');
  expect(await warroom(['check', folder])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('absent.yaml'),
  });

  // The base policy's retain period deletes this newer room, which shows that acme's older room was skipped.
  expect(await (await gateway.room({ tenant: 'globex' })).out('echo served')).toBe('served\n');
  await expect.poll(async () => (await gateway.volumes()).length).toBe(1);
  writeFiles(folder, { [ACME]: layer });
  await expect.poll(() => standing(gateway)).toMatchObject({ current: 1 });
  expect(await (await gateway.room({ name: 'kept' })).read('file')).toBe('still here');
});

test('when two tenants’ webhooks share a route, a delivery goes to the one whose secret matches', async () => {
  const hooked = (tenant, secret) => ({
    ...saying(tenant),
    hooks: { in: { tenant, room: 'ci', role: 'engineer', tool: 'say', signature: 'bearer', secret } },
  });
  const folder = folderWith({
    'policy.yaml': shellPolicy(),
    [ACME]: hooked('acme', 'first'),
    [GLOBEX]: hooked('globex', 'second'),
  });
  const gateway = await ownGateway({ flags: ['--policy', folder] });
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
  writeFiles(folder, { [GLOBEX]: hooked('globex', 'first') });
  await expect.poll(() => deliver('first')).toBe(404);
});
