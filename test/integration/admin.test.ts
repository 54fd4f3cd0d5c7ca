import { beforeAll, describe, expect, test } from 'vitest';
import { useSharedGateway } from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { PING, sendRawRequest } from '../support/clients/raw-http.js';
import { startTestReplicas, useSharedPostgres } from '../support/gateway/replicas.js';

const postgres = useSharedPostgres();

const createAdminClient =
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
const pingMcp = async ({ url }, token) =>
  (await sendRawRequest(`${url}/rooms/api/mcp`, { token, body: PING })).status;

describe('an operator of one tenant', () => {
  const gateway = useSharedGateway({ policy: shellPolicy() });
  let token, asOperator, asAgent;

  beforeAll(async () => {
    const ownRoom = await gateway.room({ name: 'api' });
    const otherTenantRoom = await gateway.room({ name: 'api', tenant: 'other' });
    await ownRoom.write('note', 'ours');
    await otherTenantRoom.start('sleep 600');
    token = await gateway.adminToken('acme');
    [asOperator, asAgent] = [createAdminClient(gateway, token), createAdminClient(gateway, ownRoom.token)];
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
    expect(await pingMcp(gateway, token)).toBe(401);
  });

  // This test is last, because it deletes the room.
  test('lists, reads, audits and deletes a room from the command line', async () => {
    const runCli = async (...args) =>
      (await runWarroom([...args, '--url', gateway.url, '--token', token])).stdout;
    expect(await runCli('rooms', 'ls')).toMatch(/^TENANT +ROOM.*\nacme +api +idle.*\n$/);
    expect(await runCli('rooms', 'cp', 'api:note', '-')).toBe('ours');
    await expect
      .poll(() => runCli('audit', '--text', '(operator)', '--status', 'succeeded'))
      .toContain('"tool":"workspace_read"');
    expect(await runCli('audit', '--text', '%')).toBe('');
    await runCli('rooms', 'rm', 'api');
    expect(await asOperator('overview')).toMatchObject({ rooms: [] });
  });
});

test('an operator sees and cancels an operation that runs on another replica', async (context) => {
  const [one, two] = (await startTestReplicas(context, postgres, 2, { policy: shellPolicy() })).replicas;
  const room = await one.room({ name: 'api' });
  const operationId = await room.start('sleep 600');
  const asAdmin = createAdminClient(two, await two.adminToken());
  expect(await asAdmin('overview')).toMatchObject({
    rooms: [{ room: 'api', state: 'busy' }],
    operations: [{ operationId }],
    silentReplicas: 0,
  });
  const operation = `tenants/acme/rooms/api/operations/${operationId}`;
  expect(await asAdmin(`${operation}/output?stream=stderr`)).toMatchObject({ text: 'started\n' });
  expect(await asAdmin(`${operation}/cancel`, 'POST')).toMatchObject({ status: 'cancelled' });
  await expect.poll(async () => (await asAdmin('audit?text=SLEEP')).records).toHaveLength(1);
});

test('a revocation takes effect on every replica immediately, and is audited', async (context) => {
  const { replicas, add } = await startTestReplicas(context, postgres, 2, { policy: shellPolicy() });
  const [one, two] = replicas;
  const room = await one.room({ name: 'api' });
  await room.out('true');
  const token = await two.adminToken();
  const asAdmin = createAdminClient(two, token);

  const [sameSubjectToken, otherTenantToken] = [
    await one.token({ jti: 'second' }),
    await one.token({ tenant: 'other' }),
  ];
  const pingWithEachToken = (gateway) =>
    Promise.all(
      [room.token, sameSubjectToken, otherTenantToken].map((candidate) => pingMcp(gateway, candidate)),
    );
  expect(await pingWithEachToken(one)).toEqual([200, 200, 200]);
  const revoked = await asAdmin('revocations', 'POST', { tenant: 'acme', kind: 'token', value: room.token });
  expect(revoked).toMatchObject({ unconfirmedReplicas: 0, value: expect.stringMatching(/^[\da-f]{64}$/) });
  expect([await pingWithEachToken(one), await pingWithEachToken(two)]).toEqual(
    Array(2).fill([401, 200, 200]),
  );
  await asAdmin('revocations', 'POST', { tenant: 'acme', kind: 'subject', value: 'agent' });
  expect([await pingWithEachToken(one), await pingWithEachToken(await add())]).toEqual(
    Array(2).fill([401, 401, 200]),
  );
  await asAdmin('revocations?tenant=acme&kind=subject&value=agent', 'DELETE');
  expect(await pingWithEachToken(one)).toEqual([401, 200, 200]);

  await asAdmin('revocations', 'POST', { tenant: '*', kind: 'token', value: token });
  expect(await createAdminClient(one, token)('me')).toMatchObject({ code: 401, error: 'revoked' });
  await expect
    .poll(async () =>
      JSON.stringify(await createAdminClient(one, await one.adminToken())('audit?tool=(revoke)')),
    )
    .toContain('"kind":"subject"');
});
