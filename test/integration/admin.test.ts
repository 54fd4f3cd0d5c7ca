import { beforeAll, describe, expect, test } from 'vitest';
import { sharedGateway } from '../support/fixtures.js';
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

describe('an operator of one tenant', () => {
  const gateway = sharedGateway({ policy: shellPolicy() });
  let token, asOperator, asAgent;

  beforeAll(async () => {
    const ownRoom = await gateway.room({ name: 'api' });
    const otherTenantRoom = await gateway.room({ name: 'api', tenant: 'other' });
    await ownRoom.write('note', 'ours');
    await otherTenantRoom.start('sleep 600');
    token = await gateway.adminToken('acme');
    [asOperator, asAgent] = [asking(gateway, token), asking(gateway, ownRoom.token)];
  });

  test('sees only that tenant in the audit log and the overview', async () => {
    await expect
      .poll(async () => (await asOperator('audit')).records.map(({ tool }) => tool))
      .toEqual(['workspace_write']);
    expect(await asOperator('overview')).toMatchObject({
      rooms: [{ tenant: 'acme' }],
      operations: [],
      minutes: [{ tenant: 'acme' }],
      pool: [],
    });
  });

  test.each([
    ...['overview', 'audit', 'roles'].map((route) => `${route}?tenant=other`),
    ...['', '/operations', '/channel', '/entries', '/files/note', '/operations/x/output'].map(
      (route) => `tenants/other/rooms/api${route}`,
    ),
  ])('gets 403 for %s, and an agent gets 401 even for its own tenant', async (path) => {
    expect((await asOperator(path)).code).toBe(403);
    expect((await asAgent(path.replace('other', 'acme'))).code).toBe(401);
  });

  test('cannot revoke a subject of another tenant, or of all tenants', async () => {
    for (const tenant of ['other', '*'])
      expect(
        await asOperator('revocations', 'POST', { tenant, kind: 'subject', value: 'agent' }),
      ).toMatchObject({ code: 403 });
  });

  test('cannot write a room’s files', async () => {
    expect(await asOperator('tenants/acme/rooms/api/files/note', 'PUT', {})).toMatchObject({ code: 403 });
  });

  test('gets 404 for a room that does not exist', async () => {
    expect(await asOperator('tenants/acme/rooms/new/entries')).toMatchObject({ code: 404 });
  });

  test('gets 400 for an invalid query parameter', async () => {
    expect(await asOperator('audit?last=many')).toMatchObject({
      code: 400,
      message: expect.stringContaining('last'),
    });
  });

  test('cannot use the admin token on a room’s MCP endpoint', async () => {
    expect(await pingOf(gateway, token)).toBe(401);
  });

  // This test is last, because it deletes the room.
  test('lists, reads, audits and deletes a room from the command line', async () => {
    const run = async (...args) => (await warroom([...args, '--url', gateway.url, '--token', token])).stdout;
    expect(await run('rooms', 'ls')).toMatch(/^TENANT +ROOM.*\nacme +api +idle.*\n$/);
    expect(await run('rooms', 'cp', 'api:note', '-')).toBe('ours');
    await expect
      .poll(() => run('audit', '--text', '(operator)', '--status', 'succeeded'))
      .toContain('"tool":"workspace_read"');
    expect(await run('audit', '--text', '%')).toBe('');
    await run('rooms', 'rm', 'api');
    expect(await asOperator('overview')).toMatchObject({ rooms: [] });
  });
});

test('an operator sees and cancels an operation that runs on another replica', async (context) => {
  const [one, two] = (await ownReplicas(context, postgres, 2, { policy: shellPolicy() })).replicas;
  const room = await one.room({ name: 'api' });
  const operationId = await room.start('sleep 600');
  const ask = asking(two, await two.adminToken());
  expect(await ask('overview')).toMatchObject({
    rooms: [{ room: 'api', state: 'busy' }],
    operations: [{ operationId }],
    silentReplicas: 0,
  });
  const operation = `tenants/acme/rooms/api/operations/${operationId}`;
  expect(await ask(`${operation}/output?stream=stderr`)).toMatchObject({ text: 'started\n' });
  expect(await ask(`${operation}/cancel`, 'POST')).toMatchObject({ status: 'cancelled' });
  await expect.poll(async () => (await ask('audit?text=SLEEP')).records).toHaveLength(1);
});

test('a revocation takes effect on every replica immediately, and is audited', async (context) => {
  const { replicas, add } = await ownReplicas(context, postgres, 2, { policy: shellPolicy() });
  const [one, two] = replicas;
  const room = await one.room({ name: 'api' });
  await room.out('true');
  const token = await two.adminToken();
  const ask = asking(two, token);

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
