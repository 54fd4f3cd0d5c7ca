import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { request } from 'node:http';
import { get } from 'node:https';
import { afterAll, describe, expect, test } from 'vitest';
import { pskClientOptions } from '../../src/wire/tls-psk.ts';
import { MIB, skipUnlessMet } from '../support/fixtures.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';
import { POSTGRES_REQUIREMENT, query } from '../support/servers/postgres.js';
import { startTestReplicas, useSharedPostgres } from '../support/gateway/replicas.js';

const postgres = useSharedPostgres();
const startTwoReplicas = (context, policy, flags) =>
  startTestReplicas(context, postgres, 2, { policy: shellPolicy(policy), flags });
/** Returns one client per replica, all with the same options. */
const connectThroughEach = (replicas, options) =>
  Promise.all(replicas.map((replica) => replica.room(options)));

describe('a replica that does not own a room', () => {
  // The first test that runs starts the replicas, and they stop after the last test.
  let cluster, stopCluster;
  afterAll(() => stopCluster?.());

  /** Returns two clients of a new room, one through the replica that owns it and one through the other replica. */
  async function openRoom(context, tenant) {
    skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
    const { replicas, database } = await (cluster ??= startTwoReplicas({
      onTestFinished: (stop) => (stopCluster = stop),
    }));
    const viaOwner = await replicas[0].room({ tenant });
    await viaOwner.write('note', 'from the owner');
    return {
      replicas,
      database,
      viaOwner,
      viaOther: await replicas[1].room({ tenant, name: viaOwner.name }),
    };
  }

  test('deletes its container and workspace', async (context) => {
    const { replicas, viaOther } = await openRoom(context);
    await viaOther.call('room_close', { deleteWorkspace: true });
    // This test is first, so no other room exists yet.
    expect([await replicas[0].containers(), await replicas[0].volumes()]).toEqual([[], []]);
  });

  test('runs its commands and reads its resources', async (context) => {
    const { viaOther } = await openRoom(context);
    expect(await viaOther.out('cat note')).toBe('from the owner');
    const { contents } = await viaOther.client.readResource({ uri: 'workspace:///note' });
    expect(contents[0].text).toBe('from the owner');
  });

  test('waits for its operations', async (context) => {
    const { viaOwner, viaOther } = await openRoom(context);
    const operationId = await viaOwner.start(`${untilFile('go')}; echo done; exit 7`);
    const waiting = viaOther.wait(operationId);
    await viaOther.write('go');
    expect(await waiting).toMatchObject({ status: 'failed', exitCode: 7, stdout: 'done\n' });
  });

  test('streams its output as progress', async (context) => {
    const { viaOwner, viaOther } = await openRoom(context);
    const messages = [];
    const call = viaOther.sh(`echo early; ${untilFile('go')}`, {
      onprogress: ({ message }) => messages.push(message),
    });
    await expect.poll(() => messages.join()).toContain('early');
    await viaOwner.write('go');
    await call;
  });

  test('starts and lists operations, which the owner can cancel', async (context) => {
    const { viaOwner, viaOther } = await openRoom(context);
    await viaOwner.out('true');
    const operationId = await viaOther.start('sleep 600');
    expect(await viaOwner.call('operation_cancel', { operationId })).toMatchObject({ status: 'cancelled' });
    expect((await viaOther.call('operation_status')).operations).toHaveLength(2);
  });

  test('uploads and downloads its files', async (context) => {
    const { viaOther } = await openRoom(context);
    const bytes = randomBytes(5 * MIB);
    expect((await viaOther.http('PUT', '/files/big', { body: bytes })).status).toBe(200);
    expect(Buffer.from(await (await viaOther.http('GET', '/files/big')).arrayBuffer()).equals(bytes)).toBe(
      true,
    );
    expect((await viaOther.http('PUT', '/files/big/below', { body: bytes })).status).toBeOneOf([400, 404]);
  });

  test('lists it with its state', async (context) => {
    const { replicas, viaOther } = await openRoom(context, 'listed');
    const headers = { authorization: `Bearer ${viaOther.token}` };
    await expect
      .poll(async () => (await fetch(`${replicas[1].url}/rooms`, { headers })).json())
      .toMatchObject({ rooms: [{ room: viaOther.name, state: 'idle' }] });
  });

  test('has its calls audited once, with the client’s subject and address', async (context) => {
    const { replicas, database, viaOther } = await openRoom(context);
    await viaOther.out('true');
    await expect
      .poll(() => replicas[1].audit('--database', database, '--room', viaOther.name, '--tool', 'sh'))
      .toMatchObject([{ subject: 'agent', address: '127.0.0.1', status: 'succeeded' }]);
  });
});

test.for(['modern', 'legacy'])(
  'a %s client can cancel through a replica that does not own the room',
  async (era, context) => {
    const [a, b] = await connectThroughEach((await startTwoReplicas(context)).replicas, {
      name: 'shared',
      era,
    });
    await a.out('true');
    const abort = new AbortController();
    const call = b.sh('touch running; sleep 600', { signal: abort.signal });
    await a.out(untilFile('running'));
    abort.abort();
    await expect(call).rejects.toThrow();
    const readStatuses = async () =>
      (await a.call('operation_status')).operations.map(({ status }) => status);
    await expect.poll(readStatuses).toContain('cancelled');
  },
);

test('first calls that race through three replicas create each room once, and never share a warm container', async (context) => {
  const { replicas } = await startTestReplicas(context, postgres, 3, {
    policy: shellPolicy({ sandbox: { warm: 1 } }),
  });
  for (const replica of replicas) await expect.poll(() => replica.metric('warroom_pool_containers')).toBe(1);
  const names = ['a', 'b', 'c', 'd', 'e'];
  const clients = await Promise.all(names.map((name) => connectThroughEach(replicas, { name })));
  await Promise.all(
    clients.flat().map((room) => room.out(`echo ${room.name} >> calls; echo ${room.name} >> /tmp/calls`)),
  );

  for (const [room] of clients)
    expect(await room.out('cat calls /tmp/calls')).toBe(`${room.name}\n`.repeat(6));
  await expect.poll(() => replicas[0].containers()).toHaveLength(names.length + 3);
  await expect.poll(() => replicas[0].volumes()).toHaveLength(names.length + 3);
});

test('a tenant’s limits are enforced across replicas', async (context) => {
  const { replicas } = await startTwoReplicas(context, {
    limits: { rooms: 2, workspaces: 3, concurrentCalls: 2 },
  });
  const [first, second] = await Promise.all(replicas.map((replica) => replica.room()));
  const running = [await first.start('sleep 600'), await second.start('sleep 600')];
  for (const room of [first, second])
    expect(await room.sh('true')).toMatchObject({
      code: 'quota_exceeded',
      message: expect.stringContaining('2 calls at once'),
    });
  await first.call('operation_cancel', { operationId: running[0] });
  await expect.poll(() => second.sh('true')).toMatchObject({ status: 'succeeded' });
  await second.call('operation_cancel', { operationId: running[1] });

  const [third, fourth] = await Promise.all(replicas.map((replica) => replica.room()));
  expect(await third.sh('true')).toMatchObject({ message: expect.stringContaining('2 rooms running') });
  for (const room of [first, second]) await room.call('room_close');
  const raced = await Promise.all([third.sh('true'), fourth.sh('true')]);
  expect(raced.map(({ status }) => status).sort()).toEqual(['refused', 'succeeded']);
  expect(JSON.stringify(raced)).toContain('3 workspaces');
  expect(await (await replicas[1].room({ tenant: 'globex' })).out('echo own')).toBe('own\n');
});

test('a tenant’s rate limit is enforced across replicas', async (context) => {
  const { replicas } = await startTwoReplicas(context, { limits: { callsPerMinute: 1 } });
  const rooms = await Promise.all(replicas.map((replica) => replica.room()));
  const results = await Promise.all(rooms.map((room) => room.sh('true')));
  expect(results.map(({ code, status }) => code ?? status).sort()).toEqual(['rate_limited', 'succeeded']);
});

test('replicas do not touch each other’s rooms, and one of them deletes an expired room that has no owner', async (context) => {
  const policy = { sandbox: { warm: 1 }, rooms: { idle: '1s', retain: '12s' } };
  const { replicas, database } = await startTwoReplicas(context, policy, [
    '--reconcile-interval',
    '200ms',
    '--lease',
    '3s',
  ]);
  const [kept, abandoned] = await Promise.all(replicas.map((replica) => replica.room()));
  await abandoned.write('file');
  const operationId = await kept.start(`${untilFile('go')}; echo whole`);

  await expect.poll(() => query(database, 'select name from claims')).toEqual([{ name: kept.name }]);
  await expect.poll(() => query(database, 'select name from rooms')).toEqual([{ name: kept.name }]);
  await expect.poll(() => replicas[0].volumes()).toHaveLength(3);
  await kept.write('go');
  expect(await kept.wait(operationId)).toMatchObject({ status: 'succeeded', stdout: 'whole\n' });
  for (const replica of replicas) expect(await replica.metric('warroom_containers_lost_total')).toBe(0);
});

test.for(['GET', 'DELETE'])(
  'the body of a %s is forwarded as a body, and cannot smuggle a second request',
  async (method, context) => {
    const { replicas } = await startTwoReplicas(context);
    const [a, b] = await connectThroughEach(replicas, { name: 'shared' });
    await a.write('file', 'text');
    const headers = { authorization: `Bearer ${b.token}`, 'transfer-encoding': 'chunked' };
    const sent = request(`${replicas[1].url}/rooms/shared/files/file`, { method, headers });
    const [response] = await once(sent.end('GET /rooms/other HTTP/1.1\r\nHost: x\r\n\r\n'), 'response');
    expect(response.resume().statusCode).toBe(200);
    expect(await b.out('echo on')).toBe('on\n');
    expect(replicas[0].logs).not.toContain('not signed');
  },
);

test('the peer port refuses a client that does not have the store’s key', async (context) => {
  const { database } = await startTwoReplicas(context);
  const [{ url }] = await query(database, 'select url from replicas');
  for (const options of [pskClientOptions(randomBytes(32)), { rejectUnauthorized: false }]) {
    const outcome = await new Promise((resolve) =>
      get(`${url}/rooms/a`, options, resolve).on('error', resolve),
    );
    expect(outcome).toMatchObject({ code: expect.stringMatching(/SSL|EPROTO|ECONNRESET/) });
  }
});
