import { expect, test } from 'vitest';
import { ownGateway } from '../support/fixtures.js';
import { warroom } from '../support/gateway.js';
import { shellPolicy } from '../support/policies.js';
import { PING, send } from '../support/raw.js';
import { ownReplicas, sharedPostgres } from '../support/replicas.js';

const postgres = sharedPostgres();

const asking =
  ({ url }, token) =>
  async (path, method = 'GET', body) => {
    const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
    const response = await fetch(`${url}/admin/${path}`, {
      method,
      headers,
      body: body && JSON.stringify(body),
    });
    return { ...(await response.json()), code: response.status };
  };
const pingOf = async ({ url }, token) => (await send(`${url}/rooms/api/mcp`, { token, body: PING })).status;

test('an operator of one tenant sees nothing of another, and an agent nothing at all', async () => {
  const gateway = await ownGateway({ policy: shellPolicy() });
  const [own, other] = [
    await gateway.room({ name: 'api' }),
    await gateway.room({ name: 'api', tenant: 'other' }),
  ];
  await own.write('note', 'ours');
  await other.start('sleep 600');
  const token = await gateway.adminToken('acme');
  const [ask, asAgent] = [asking(gateway, token), asking(gateway, own.token)];

  await expect
    .poll(async () => (await ask('audit')).records.map(({ tool }) => tool))
    .toEqual(['workspace_write']);
  expect(await ask('overview')).toMatchObject({
    rooms: [{ tenant: 'acme' }],
    operations: [],
    minutes: [{ tenant: 'acme' }],
    pool: [],
  });
  const inRoom = ['', '/operations', '/channel', '/entries', '/files/note', '/operations/x/output'].map(
    (path) => `tenants/other/rooms/api${path}`,
  );
  for (const path of [...['overview', 'audit', 'roles'].map((each) => `${each}?tenant=other`), ...inRoom]) {
    expect([path, (await ask(path)).code, (await asAgent(path.replace('other', 'acme'))).code]).toEqual([
      path,
      403,
      401,
    ]);
  }
  for (const tenant of ['other', '*'])
    expect(await ask('revocations', 'POST', { tenant, kind: 'subject', value: 'agent' })).toMatchObject({
      code: 403,
    });
  expect(await ask('tenants/acme/rooms/api/files/note', 'PUT', {})).toMatchObject({ code: 403 });
  expect(await ask('tenants/acme/rooms/new/entries')).toMatchObject({ code: 404 });
  expect(await ask('audit?last=many')).toMatchObject({ code: 400, message: expect.stringContaining('last') });
  expect(await pingOf(gateway, token)).toBe(401);

  const run = async (...args) => (await warroom([...args, '--url', gateway.url, '--token', token])).stdout;
  expect(await run('rooms', 'ls')).toMatch(/^TENANT +ROOM.*\nacme +api +idle.*\n$/);
  expect(await run('rooms', 'cp', 'api:note', '-')).toBe('ours');
  await expect
    .poll(() => run('audit', '--text', '(operator)', '--status', 'succeeded'))
    .toContain('"tool":"workspace_read"');
  expect(await run('audit', '--text', '%')).toBe('');
  await run('rooms', 'rm', 'api');
  expect(await ask('overview')).toMatchObject({ rooms: [] });
});

test('through any replica an operator sees and cancels all that runs, and a revocation holds on each at once', async (context) => {
  const {
    replicas: [one, two],
    add,
  } = await ownReplicas(context, postgres, 2, { policy: shellPolicy() });
  const room = await one.room({ name: 'api' });
  const operationId = await room.start('sleep 600');
  const token = await two.adminToken();
  const ask = asking(two, token);
  expect(await ask('overview')).toMatchObject({
    rooms: [{ room: 'api', state: 'busy' }],
    operations: [{ operationId }],
    silentReplicas: 0,
  });
  const operation = `tenants/acme/rooms/api/operations/${operationId}`;
  expect(await ask(`${operation}/output?stream=stderr`)).toMatchObject({ text: 'started\n' });
  expect(await ask(`${operation}/cancel`, 'POST')).toMatchObject({ status: 'cancelled' });
  await expect.poll(async () => (await ask('audit?text=SLEEP')).records).toHaveLength(1);

  const [sibling, stranger] = [await one.token({ jti: 'second' }), await one.token({ tenant: 'other' })];
  const statuses = (gateway) =>
    Promise.all([room.token, sibling, stranger].map((each) => pingOf(gateway, each)));
  expect(await statuses(one)).toEqual([200, 200, 200]);
  const revoked = await ask('revocations', 'POST', { tenant: 'acme', kind: 'token', value: room.token });
  expect(revoked).toMatchObject({ unconfirmedReplicas: 0, value: expect.stringMatching(/^[\da-f]{64}$/) });
  expect([await statuses(one), await statuses(two)]).toEqual(Array(2).fill([401, 200, 200]));
  await ask('revocations', 'POST', { tenant: 'acme', kind: 'subject', value: 'agent' });
  expect([await statuses(one), await statuses(await add())]).toEqual(Array(2).fill([401, 401, 200]));
  await ask('revocations?tenant=acme&kind=subject&value=agent', 'DELETE');
  expect(await statuses(one)).toEqual([401, 200, 200]);

  await ask('revocations', 'POST', { tenant: '*', kind: 'token', value: token });
  expect(await asking(one, token)('me')).toMatchObject({ code: 401, error: 'revoked' });
  await expect
    .poll(async () => JSON.stringify(await asking(one, await one.adminToken())('audit?tool=(revoke)')))
    .toContain('"kind":"subject"');
});
