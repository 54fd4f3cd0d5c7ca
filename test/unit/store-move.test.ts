import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import Database from 'libsql';
import { beforeEach, expect, test } from 'vitest';
import { withDatabase } from '../../src/store/drivers/connect.ts';
import { listTables } from '../../src/store/introspection.ts';
import { migrateToLatest } from '../../src/store/migrations/index.ts';
import { tryLockFile } from '../../src/store/drivers/sqlite.ts';
import { Store } from '../../src/store/store.ts';
import { MIB, skipUnlessMet, createTempDirectory } from '../support/fixtures.js';
import { startWarroom, runWarroom } from '../support/gateway/gateway.js';
import {
  countBlockedStatements,
  holdTransaction,
  POSTGRES_REQUIREMENT,
  query,
} from '../support/servers/postgres.js';
import { useSharedPostgres } from '../support/gateway/replicas.js';

const server = useSharedPostgres();
beforeEach((context) => skipUnlessMet(context, ...POSTGRES_REQUIREMENT));

const ROOM = { tenant: 'a', name: 'r', workspace: 'w', createdAt: 1, lastUsedAt: 2 };
const RECORD = { at: 1, event: 'call', status: 'succeeded' };

async function withStore(location, work = () => {}) {
  const store = await Store.open(location);
  return Promise.resolve(work(store)).finally(() => store.close());
}

const listRooms = (location) => withStore(location, (store) => store.rooms.list());

/** Creates a SQLite store, by default with one room, and an empty PostgreSQL database. */
async function setUp(fill = (store) => store.rooms.add(ROOM)) {
  const data = createTempDirectory();
  const [file, database] = [join(data, 'warroom.db'), await server.database()];
  if (fill) await withStore(file, fill);
  const args = (url = database) => ['store', 'move', '--data', data, '--database', url];
  const revert = (flags = ['--database', database]) =>
    runWarroom(['store', 'revert', '--data', data, ...flags]);
  return { file, database, args, move: (url) => runWarroom(args(url)), revert, sqlite: new Database(file) };
}

const failureMatching = (pattern) => ({ code: 1, stderr: expect.stringMatching(pattern) });

test('every column of every table is copied, including those of future migrations', async () => {
  const { database, move, sqlite } = await setUp(() => {});
  const createFutureTable = 'create table later (id integer primary key, "order" text, size bigint)';
  sqlite.exec(createFutureTable);
  await withStore(database);
  await query(database, createFutureTable.replace('integer', 'bigserial'));
  const sample = ({ name, type }, row) =>
    ({ text: `"${name} é😀 ${row}"`, blob: Buffer.from([0, 255, row]) })[type.toLowerCase()] ?? 2 ** 30 + row;
  const tables = sqlite
    .prepare("select name from sqlite_schema where type = 'table'")
    .all()
    .flatMap(({ name }) => (/^(sqlite_|kysely_|memory_words)/.test(name) ? [] : name));
  expect(tables).toEqual(expect.arrayContaining(['settings', 'output_chunks', 'later']));
  const inserted = tables.map((table) => {
    const columns = sqlite.prepare(`pragma table_info(${table})`).all();
    const rows = [1, 2].map((row) =>
      Object.fromEntries(columns.map((each) => [each.name, sample(each, row)])),
    );
    const insert = sqlite.prepare(`insert into ${table} values (${columns.map(() => '?')})`);
    for (const row of rows) insert.run(Object.values(row));
    return { table, rows };
  });

  expect(await move()).toMatchObject({ code: 0, stdout: expect.stringContaining('later\t2\n') });
  await withDatabase(database, async (db) => {
    for (const { table, rows } of inserted)
      expect(await db.selectFrom(table).select(Object.keys(rows[0])).execute()).toEqual(
        expect.arrayContaining(rows),
      );
  });
  expect(await query(database, 'insert into later default values returning id')).toEqual([
    { id: `${2 ** 30 + 3}` },
  ]);
});

test('the copy has the same instance id and keys, can search its memories, and reuses no audit id', async () => {
  const identity = (store) => [store.instance, store.deriveKey('container')];
  const memory = {
    title: 'Deploying',
    text: 'See src/deploy.ts',
    tags: [],
    author: 'a',
    role: 'r',
    room: 'r',
  };
  const { file, database, move } = await setUp(async (store) => {
    await store.memories.publish('a', memory);
    await store.record([], Array(1200).fill(RECORD));
    await store.record([], [{ ...RECORD, at: 0 }]);
    await store.audit.expire(1);
  });
  const before = await withStore(file, identity);
  expect((await move()).stdout).toContain('audit\t1200\n');
  await withStore(database, async (store) => {
    expect(identity(store)).toEqual(before);
    expect(await store.memories.search('a', 'deploy', 5)).toMatchObject([memory]);
    expect(await store.memories.publish('a', { ...memory, title: 'Another' })).toBe(false);
    await store.record([], [RECORD]);
    expect(await store.audit.getLastId()).toBe(1202);
  });
});

test('a store in the first format is migrated during the move', async () => {
  const { database, move, sqlite } = await setUp(null);
  sqlite.exec(readFileSync(new URL('../fixtures/store-0001.sql', import.meta.url), 'utf8'));
  const rooms = sqlite.prepare('select tenant, name, workspace from rooms').all();
  expect(rooms).not.toEqual([]);
  expect(await move()).toMatchObject({ code: 0 });
  expect(await listRooms(database)).toMatchObject(rooms);
});

test('text that PostgreSQL rejects is sanitized without truncation, and reported', async () => {
  const { database, move, sqlite } = await setUp();
  sqlite.exec(`insert into audit (at, status, subject, tool, detail)
    values (1, 'ok', cast(x'610062' as text), cast(x'63ff64' as text), '{"message":"\\u0000"}')`);
  expect(await move()).toMatchObject({ code: 0, stderr: expect.stringContaining('In audit, 2 texts') });
  expect(await withStore(database, (store) => store.audit.listRange({}, 0, 1, 1))).toMatchObject([
    { subject: 'a\uFFFDb', tool: 'c\uFFFDd', message: '\0' },
  ]);
});

test('the move uses less memory than the size of the output that it copies', async () => {
  const { database, args, sqlite } = await setUp();
  sqlite.exec(`with recursive n(i) as (select 1 union all select i + 1 from n where i < 400)
    insert into output_chunks select 'op', 'stdout', i, zeroblob(${MIB}) from n`);
  const report = 'data:text/javascript,process.on("exit",()=>console.log(process.resourceUsage().maxRSS))';
  const { stdout } = await runWarroom(args(), { env: { NODE_OPTIONS: `--import=${encodeURI(report)}` } });
  expect(await query(database, 'select sum(length(bytes))::int from output_chunks')).toEqual([
    { sum: 400 * MIB },
  ]);
  expect(1024 * Number(stdout.trim().split('\n').at(-1))).toBeLessThan(400 * MIB);
});

test('each room gets an assignment row, including a deleted room that has a running operation', async () => {
  const { database, move } = await setUp(async (store) => {
    await store.rooms.add(ROOM);
    const call = JSON.stringify({ facts: { room: 'deleted' } });
    await store.operations.start({ id: 'op', tenant: 'a', room: '', tool: 't', startedAt: 1, call });
  });
  await move();
  const assignments = await withStore(database, (store) => store.shared.assignments.listUnowned(9));
  expect(assignments.map(({ name }) => name).sort()).toEqual(['deleted', 'r']);
});

test('a move that fails halfway leaves the SQLite file usable and the database without data', async () => {
  const { file, database, move, sqlite } = await setUp();
  sqlite.exec('create table only_here (id integer); insert into only_here values (1)');
  await withStore(database);
  await query(database, 'create table only_here (id integer check (id > 1))');
  expect(await move()).toMatchObject(failureMatching(/table only_here was not copied.*Nothing was moved/));
  expect(await listRooms(file)).toEqual([ROOM]);
  expect(await withStore(database, (store) => store.lifecycle.isNew())).toBe(true);
});

test('a move that is killed can be repeated', async (context) => {
  const { file, database, args, move } = await setUp();
  await withStore(database);
  const blocker = await holdTransaction(context, database, 'lock table claims in exclusive mode');
  const { child, finished } = startWarroom(args());
  await expect.poll(() => countBlockedStatements(database)).toBe(1);
  child.kill('SIGKILL');
  await finished;
  await blocker.query('rollback');
  expect([await listRooms(file), await listRooms(database)]).toEqual([[ROOM], []]);
  expect(await move()).toMatchObject({ code: 0 });
  expect(await listRooms(database)).toEqual([ROOM]);
});

test('a move whose commit fails keeps the SQLite file out of service until the move is repeated', async () => {
  const { file, database, move } = await setUp();
  await withStore(database);
  await query(
    database,
    `create function refuse() returns trigger language plpgsql as 'begin raise exception ''no commit''; end';
    create constraint trigger refuse after insert on rooms initially deferred for each row execute function refuse()`,
  );
  expect(await move()).toMatchObject(failureMatching(/no commit/));
  await expect(Store.open(file)).rejects.toThrow('was interrupted');
  await query(database, 'drop trigger refuse on rooms');
  expect(await move()).toMatchObject({ code: 0 });
  expect(await listRooms(database)).toEqual([ROOM]);
});

test('only one of two concurrent moves copies, a later move changes nothing, and "store wait" returns', async () => {
  const { database, move } = await setUp();
  const wait = (...more) => runWarroom(['store', 'wait', '--database', database, ...more]);
  expect(await wait('--timeout', '0s')).toMatchObject(failureMatching(/has not finished/));
  const results = await Promise.all([wait(), move(), move()]);
  expect(results.map(({ code }) => code)).toEqual([0, 0, 0]);
  expect(results.filter(({ stderr }) => stderr.includes('already moved'))).toHaveLength(1);
  await withStore(database, (store) => store.rooms.remove(ROOM));
  expect(await move()).toMatchObject({ code: 0, stdout: '' });
  expect(await listRooms(database)).toEqual([]);
});

test('a move is refused while a gateway has locked the file, and with --wait it starts when the lock is released', async () => {
  const { file, database, args, move } = await setUp();
  const lock = tryLockFile(`${file}.lock`);
  expect(await move()).toMatchObject(failureMatching(/a gateway is using the file/));
  const { child, finished } = startWarroom([...args(), '--wait', '5m']);
  child.stderr.once('readable', lock.release);
  expect(await finished).toMatchObject({ code: 0, stderr: expect.stringContaining('Waiting') });
  expect(await listRooms(database)).toEqual([ROOM]);
});

test('an empty store is replaced once its gateway has stopped, and other applications’ tables are kept', async () => {
  const { database, move } = await setUp();
  await query(database, 'create table invoices as select 1 as id');
  await withStore(database, async (store) => {
    await store.shared.replicas.join({ id: 'one', url: '', keyId: '' }, 600_000);
    expect(await move()).toMatchObject(failureMatching(/a gateway is running on the database/));
    await store.shared.replicas.leave('one');
    expect(await move()).toMatchObject({ code: 0 });
    await expect(store.lifecycle.markServed(store.instance)).rejects.toThrow('moved into the database');
  });
  expect([await listRooms(database), await query(database, 'table invoices')]).toEqual([[ROOM], [{ id: 1 }]]);
});

test('another store’s data is never overwritten, and the error does not show the password', async () => {
  const { file, database, move } = await setUp();
  const other = { ...ROOM, name: 'other' };
  await withStore(database, (store) => store.rooms.add(other));
  const result = await move();
  expect(result).toMatchObject(
    failureMatching(/another store, with data in rooms.*Create an empty database/),
  );
  expect(result.stderr).not.toContain(new URL(database).password);
  expect([await listRooms(file), await listRooms(database)]).toEqual([[ROOM], [other]]);
});

test('a moved file cannot be served or moved elsewhere until it is reverted', async () => {
  const { file, move, revert } = await setUp();
  const elsewhere = await server.database();
  await move();
  await expect(Store.open(file)).rejects.toThrow(/it was moved to postgres:\/\/127.*store revert/);
  await expect(Store.describeState(file)).rejects.toThrow('it was moved');
  // A release that predates moves only migrates the file, so that must fail too.
  await expect(withDatabase(file, migrateToLatest)).rejects.toThrow('a later release');
  expect(await move(elsewhere)).toMatchObject(failureMatching(/already moved.*store revert/));
  expect(await withDatabase(elsewhere, listTables)).toEqual([]);

  expect([await revert(), await revert()]).toMatchObject([{ code: 0 }, { code: 0 }]);
  expect(await listRooms(file)).toEqual([ROOM]);
  expect(await move()).toMatchObject(failureMatching(/an earlier copy of this store/));
  expect(await move(elsewhere)).toMatchObject({ code: 0 });
});

test('a revert requires the copy’s database with no gateway on it, and afterwards "store wait" no longer succeeds', async () => {
  const { database, move, revert } = await setUp();
  await move();
  expect(await revert([])).toMatchObject({ code: 2, stderr: expect.stringContaining('as --database') });
  expect(await revert(['--database', await server.database()])).toMatchObject(
    failureMatching(/does not hold that copy/),
  );
  await withStore(database, async ({ shared }) => {
    await shared.replicas.join({ id: 'one', url: '', keyId: '' }, 600_000);
    expect(await revert()).toMatchObject(failureMatching(/a gateway is running on the database/));
    await shared.replicas.leave('one');
  });
  expect(await revert()).toMatchObject({ code: 0 });
  expect(await runWarroom(['store', 'wait', '--database', database, '--timeout', '0s'])).toMatchObject({
    code: 1,
  });
  expect(await listRooms(database)).toEqual([ROOM]);
});

test('a revert with --force needs no database', async () => {
  const { file, move, revert } = await setUp();
  await move();
  expect(await revert(['--force'])).toMatchObject({ code: 0 });
  expect(await listRooms(file)).toEqual([ROOM]);
});

test.for([
  [['--database', 'sqlite:other.db'], 2, '--database takes postgres://'],
  [['--database', 'postgres://user:hunter2@127.0.0.1/name'], 1, 'There is no store at'],
  [
    ['--database', 'postgres://127.0.0.1/name', '--file', 'postgres://user:hunter2@host/name'],
    2,
    '--file takes',
  ],
])('store move %j fails with an explanation', async ([args, code, message]) => {
  const result = await runWarroom(['store', 'move', '--data', createTempDirectory(), ...args]);
  expect(result).toMatchObject({ code, stderr: expect.stringContaining(message) });
  expect(result.stderr).not.toContain('hunter2');
});
