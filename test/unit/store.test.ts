import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Kysely, sql } from 'kysely';
import Database from 'libsql';
import { describe, expect, test, vi } from 'vitest';
import { buildAuditContext } from '../../src/calls/audit/audit-context.ts';
import { describePostgresUrl } from '../../src/store/drivers/postgres-url.ts';
import { createPostgresDialect } from '../../src/store/drivers/postgres.ts';
import { Store } from '../../src/store/store.ts';
import { skipUnlessMet, createTempDirectory } from '../support/fixtures.js';
import {
  countBlockedStatements,
  holdTransaction,
  POSTGRES_REQUIREMENT,
  query,
} from '../support/servers/postgres.js';
import { useSharedPostgres } from '../support/gateway/replicas.js';

const server = useSharedPostgres();

const DIALECTS = {
  SQLite: {
    createLocation: () => join(createTempDirectory(), 'warroom.db'),
    run: (file, statement) => new Database(file).exec(statement),
  },
  PostgreSQL: {
    createLocation(context) {
      skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
      return server.database();
    },
    run: query,
  },
};

async function openStore(context, location) {
  const store = await Store.open(location);
  context.onTestFinished(() => store.close());
  return store;
}

const room = {
  tenant: 'a',
  name: "r'; --",
  workspace: 'w',
  createdAt: 1_800_000_000_000,
  lastUsedAt: 1_800_000_000_001,
};

const operationStart = (id, more) => ({
  id,
  tenant: 'a',
  room: room.name,
  tool: 't',
  startedAt: 1,
  call: '{}',
  ...more,
});
const operationCompletion = (id, more) => ({
  id,
  endedAt: 2,
  result: '{}',
  excerpt: '{}',
  outputBytes: 2,
  chunks: [],
  ...more,
});

describe.each(Object.keys(DIALECTS))('on %s', (name) => {
  const { createLocation, run } = DIALECTS[name];
  const openNewStore = async (context) => openStore(context, await createLocation(context));

  test('a reopened store has the same instance id, keys and rooms', async (context) => {
    const location = await createLocation(context);
    const store = await openStore(context, location);
    await store.rooms.add(room);
    await expect(store.rooms.add({ ...room, workspace: 'other' })).rejects.toThrow(/unique/i);
    await store.rooms.updateLastUsed([{ workspace: 'w', lastUsedAt: 1_900_000_000_000 }]);

    const [again, other] = [await openStore(context, location), await openNewStore(context)];
    expect(await again.rooms.list()).toEqual([{ ...room, lastUsedAt: 1_900_000_000_000 }]);
    expect(await again.rooms.find({ ...room, name: room.name.toUpperCase() })).toBeUndefined();
    expect([again.instance, again.deriveKey('x')]).toEqual([store.instance, store.deriveKey('x')]);
    expect(other.instance).not.toBe(store.instance);
    for (const key of [other.deriveKey('x'), store.deriveKey('y')])
      expect(key).not.toEqual(store.deriveKey('x'));
  });

  test('a store that a later release wrote is refused with an explanation', async (context) => {
    const location = await createLocation(context);
    await openStore(context, location);
    await run(location, "insert into kysely_migration values ('9999-later', '2999-01-01T00:00:00Z')");
    await expect(Store.open(location)).rejects.toThrow('a later release');
  });

  test('an operation’s result and its audit record are stored atomically, and only once', async (context) => {
    const store = await openNewStore(context);
    await store.operations.start(operationStart('op'));
    const end = operationCompletion('op', {
      chunks: [{ stream: 'stdout', start: 0, bytes: Buffer.from([0, 255]) }],
    });
    const record = { at: 2, event: 'call', status: 'succeeded', operationId: 'op' };
    await expect(store.record([end], [{ ...record, status: null }])).rejects.toThrow();
    expect(await store.operations.listUnfinished(room)).toHaveLength(1);
    expect(await store.operations.listUnfinished({ ...room, tenant: 'b' })).toEqual([]);

    await store.record([end], [record]);
    await store.record([{ ...end, result: '"again"' }], [record]);
    expect(await store.operations.listUnfinished()).toEqual([]);
    expect(await store.operations.find('op')).toMatchObject({ result: '{}', endedAt: 2 });
    expect(await store.operations.findChunk('op', 'stdout', 1)).toEqual(end.chunks[0]);
    expect(await store.audit.listRange({}, 0, 99, 99)).toEqual([{ id: expect.any(Number), ...record }]);
  });

  test('audit records accept any text, and can be filtered, paged and expired', async (context) => {
    const store = await openNewStore(context);
    const { audit } = store;
    const unusualText = { subject: 'a\0\uD800', arguments: { text: '\0\uD800\'"' } };
    const records = [1, 2, 3, 4].map((at) => ({
      at,
      event: 'call',
      status: 'failed',
      tenant: at % 2 ? 'a' : 'b',
      ...unusualText,
    }));
    await store.record([], records);
    const all = await audit.listRange({}, 0, await audit.getLastId(), 99);
    expect(all[0]).toMatchObject({ subject: 'a\uFFFD\uFFFD', arguments: unusualText.arguments });
    expect(await audit.listRange({ tenant: 'b', since: 3 }, 0, 99, 99)).toEqual([all[3]]);
    expect(await audit.findIdBeforeLast({ tenant: 'a' }, 1)).toBe(all[0].id);
    await audit.expire(4);
    expect(await audit.listRange({}, 0, 99, 99)).toEqual([all[3]]);
  });

  test('the oldest output is dropped at the limit, and a deleted room’s operations expire with it', async (context) => {
    const store = await openNewStore(context);
    const { operations, rooms } = store;
    await rooms.add(room);
    for (const [at, id] of ['old', 'new'].entries()) {
      await operations.start(operationStart(id, { startedAt: at }));
      await operations.addOutput(id, { stream: 'stdout', start: 0, bytes: Buffer.alloc(100) });
      await store.record([operationCompletion(id, { endedAt: 10 + at, outputBytes: 100 })], []);
    }
    await operations.trimOutput(150);
    expect(await operations.listLatest('a', room.name, ['t'], 9)).toMatchObject([
      { excerpt: '{}' },
      { id: 'old', excerpt: null },
    ]);
    expect(await operations.findChunk('old', 'stdout', 0)).toBeUndefined();

    await rooms.remove(room);
    await operations.expire(1);
    expect([await operations.find('new'), await rooms.list()]).toEqual([undefined, []]);
    expect(await rooms.listOrphanedWorkspaces()).toEqual(new Map([['w', 0]]));
  });
});

test('a store of the first release opens with all its data', async (context) => {
  const file = DIALECTS.SQLite.createLocation();
  new Database(file).exec(readFileSync(new URL('../fixtures/store-0001.sql', import.meta.url), 'utf8'));
  const { instance, rooms, operations, audit } = await openStore(context, file);
  expect([instance, await rooms.list()]).toMatchObject([
    '14b470190e1d',
    [{ name: 'kept', workspace: '9792821eae04767e' }],
  ]);
  expect(await operations.listUnfinished()).toMatchObject([{ tool: 'start' }]);
  expect(String((await operations.findChunk('op_mxuzeq227e7a60e6cc2d', 'stdout', 0)).bytes)).toBe('hello\n');
  expect(await audit.listRange({}, 0, 99, 99)).toHaveLength(3);
});

test('writes to SQLite still commit after one has failed on another process’s lock', async (context) => {
  const file = DIALECTS.SQLite.createLocation();
  const store = await openStore(context, file);
  const other = new Database(file);
  other.exec('pragma busy_timeout = 60000; begin immediate');
  await expect(store.rooms.add(room)).rejects.toThrow('locked');
  other.exec('rollback');
  await store.rooms.add(room);
  expect(other.prepare('select name from rooms').all()).toHaveLength(1);
  other.close();
});

describe('PostgreSQL', () => {
  test('eight gateways that migrate an empty database concurrently get the same instance id', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    const stores = await Promise.all(Array.from({ length: 8 }, () => openStore(context, url)));
    expect(new Set(stores.map(({ instance }) => instance)).size).toBe(1);
  });

  test('two schemas of one database are two stores', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    await query(url, 'create schema other');
    const first = await openStore(context, url);
    expect((await openStore(context, `${url}?options=-c%20search_path%3Dother`)).instance).not.toBe(
      first.instance,
    );
  });

  test('a connection error names the database and the cause, but not the password', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    const { message } = await Store.open(`${url}_absent`).catch((error) => error);
    expect(message).toMatch(/postgres:\/\/127.0.0.1:\d+\/test_\d+_absent: .* does not exist/);
    expect(message).not.toContain('not-checked');
    expect(describePostgresUrl('postgres://user:12/unescaped@host/name')).toBe('on PostgreSQL');
  });

  test('migration waits for the lock that earlier releases use, and takes no session lock, which a pooler would lose', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    const earlier = await holdTransaction(context, url, 'select pg_advisory_lock(3853314791062309107)');
    const asPlain = url.replace('warroom:', 'plain:');
    await query(url, 'create role plain login; revoke create on schema public from public');
    await expect(Store.describeState(asPlain)).rejects.toThrow('may not create tables');
    await query(
      url,
      'create schema authorization plain; revoke execute on function pg_advisory_lock(bigint) from public',
    );
    const opening = openStore(context, asPlain);
    await Promise.race([opening, expect.poll(() => countBlockedStatements(url)).toBe(1)]);
    expect(await query(url, "select from pg_tables where schemaname = 'plain'")).toEqual([]);
    await earlier.end();
    expect(await (await opening).rooms.list()).toEqual([]);
  });

  test('a database whose encoding lacks some characters is refused, unless it already has a store', async (context) => {
    skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
    const url = await server.database('template template0 encoding LATIN1');
    await expect(Store.open(url)).rejects.toThrow('LATIN1');
    await expect(Store.describeState(url)).rejects.toThrow('LATIN1');
    // Create the migration table, as an earlier release would have done.
    await query(
      url,
      'create table kysely_migration (name varchar(255) primary key, timestamp varchar(255) not null)',
    );
    expect(await (await openStore(context, url)).rooms.list()).toEqual([]);
  });

  test('a connection to a read-only server is not reused', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    const { replicas } = (await openStore(context, url)).shared;
    const join = () => replicas.join({ id: 'a', url: '', keyId: '' }, 600_000);
    const admin = await holdTransaction(context, url, 'commit');
    const database = `alter database ${admin.database}`;
    await admin.query(`${database} set default_transaction_read_only = on`);
    await expect(join()).rejects.toThrow('read-only');
    await admin.query(`${database} reset all`);
    await join();
    expect(await replicas.pruneAndListLive()).toHaveLength(1);
  });

  test('a statement that times out also stops waiting on the server', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    await holdTransaction(context, url, 'select pg_advisory_lock(1)');
    const statementMs = 170_001;
    const db = new Kysely({
      dialect: createPostgresDialect(url, { connections: 1, statementTimeoutMs: statementMs }),
    });
    const timers = vi.spyOn(globalThis, 'setTimeout');
    context.onTestFinished(() => (timers.mockRestore(), db.destroy()));
    const failure = sql`select pg_advisory_lock(1)`.execute(db).catch(String);
    await expect.poll(() => countBlockedStatements(url)).toBe(1);
    const last = timers.mock.calls.findLastIndex(([, ms]) => ms === statementMs);
    clearTimeout(timers.mock.results[last].value);
    timers.mock.calls[last][0]();
    expect(await failure).toContain('timeout');
    await expect.poll(() => countBlockedStatements(url)).toBe(0);
  });

  test('limits hold for concurrent writers, whatever the database’s default isolation level is', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    const store = await openStore(
      context,
      `${url}?options=-c%20default_transaction_isolation%3Dserializable`,
    );
    await query(
      url,
      `insert into messages select 'a', 'r', '{}', i, ${Date.now() + 600_000} from generate_series(2, 1200) i;
      insert into revocations select 0, 'a', 'token', i, '' from generate_series(2, 10000) i`,
    );
    const blocker = await holdTransaction(
      context,
      url,
      'lock messages, revocations, call_rates in share mode',
    );
    const race = (work) =>
      Promise.all(
        ['x', 'y', 'z'].map((name) =>
          work(name).then(
            () => 'done',
            ({ code }) => code,
          ),
        ),
      ).then((all) => all.sort());
    const outcomes = Promise.all([
      race((name) => store.channels.post({ tenant: 'a', name }, { type: 'note', text: '' }, 9)),
      race((value) => store.revocations.add({ tenant: 'a', kind: 'token', value, author: '', at: 0 })),
      race(() => store.shared.callCounts.reserveRate('a', 'work', 9, 0)),
    ]);
    await expect.poll(() => countBlockedStatements(url)).toBe(9);
    await blocker.end();
    expect(await outcomes).toEqual([
      ['done', 'rate_limited', 'rate_limited'],
      ['done', 'quota_exceeded', 'quota_exceeded'],
      ['done', 'done', 'done'],
    ]);
  });

  test('deleting a room does not deadlock with storing its operations’ results in the opposite order', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    const store = await openStore(context, `${url}?options=-c%20deadlock_timeout%3D50`);
    for (const [startedAt, id] of ['1', '2', '3'].entries())
      await store.operations.start(operationStart(id, { startedAt }));
    const blocker = await holdTransaction(context, url, "select from operations where id = '2' for update");
    const removing = store.rooms.remove(room);
    await expect.poll(() => countBlockedStatements(url)).toBe(1);
    const recording = store.record([operationCompletion('3'), operationCompletion('1')], []);
    await expect.poll(() => countBlockedStatements(url)).toBe(2);
    await Promise.all([blocker.end(), removing, recording]);
    expect(await store.operations.find('3')).toMatchObject({ room: '', result: '{}' });
  });

  test('a replica that freezes in a transaction does not block the other replicas’ leases', async (context) => {
    const url = await DIALECTS.PostgreSQL.createLocation(context);
    const { replicas, assignments } = (await openStore(context, url)).shared;
    await replicas.join({ id: 'frozen', url: '', keyId: '' }, 0);
    await assignments.tryAcquire(room, 'frozen');
    const frozen = await holdTransaction(context, url, 'select from claims for share');
    expect(await replicas.pruneAndListLive()).toEqual([{ id: 'frozen', url: '', keyId: '' }]);
    await frozen.query('rollback');
    expect([await replicas.pruneAndListLive(), await assignments.findOwner(room)]).toEqual([[], undefined]);
  });

  test('of several racing replicas only one acquires a room, and together they stay within the slot and rate limits', async (context) => {
    const { replicas, assignments, callCounts } = (
      await openStore(context, await DIALECTS.PostgreSQL.createLocation(context))
    ).shared;
    const ids = ['a', 'b', 'c', 'd', 'e', 'f'];
    for (const id of ids) await replicas.join({ id, url: id, keyId: '' }, 600_000);
    const onAllReplicas = (work) => Promise.all(ids.map(work));
    const syncSlots = (replica, wanted) =>
      callCounts.syncSlots({ tenant: 't', replica, inUse: 0, wanted, limit: 7 });

    expect((await onAllReplicas((id) => assignments.tryAcquire(room, id))).filter(Boolean)).toEqual([
      { inherited: false },
    ]);
    expect((await onAllReplicas((id) => syncSlots(id, 2))).sort()).toEqual([0, 0, 1, 2, 2, 2]);
    expect(
      (await onAllReplicas(() => callCounts.reserveRate('t', 'work', 2, 0))).filter((wait) => wait === 0),
    ).toHaveLength(2);

    const { id: owner } = await assignments.findOwner(room);
    const next = ids.find((id) => id !== owner);
    await expect(assignments.addRoom(room, next, 9)).rejects.toThrow('another replica');
    for (const id of ids.filter((other) => other !== next)) await replicas.leave(id);
    expect(await assignments.listUnowned(9)).toEqual([{ tenant: room.tenant, name: room.name }]);
    expect([await assignments.tryAcquire(room, next), await syncSlots(next, 9)]).toEqual([
      { inherited: true },
      7,
    ]);
    expect(
      await callCounts.syncSlots({ tenant: 't', replica: next, inUse: 0, wanted: 9, limit: 2 ** 40 }),
    ).toBe(9);
  });
});

test('a caller’s input cannot make an audit record large', () => {
  let deep = [];
  for (let level = 0; level < 100_000; level++) deep = [deep];
  const args = {
    deep,
    ['k'.repeat(1e6)]: 1,
    long: 'x'.repeat(1e6),
    many: Array(1e5).fill('y'.repeat(999)),
    content: 'secret',
  };
  const auditContext = JSON.stringify(
    buildAuditContext({ role: { name: 'r' } }, 't'.repeat(1e6), args, ['content']),
  );
  expect(auditContext.length).toBeLessThan(20_000);
  expect(auditContext).not.toContain('secret');
});
