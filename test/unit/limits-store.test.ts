import { join } from 'node:path';
import { sql } from 'kysely';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { createAdminRoutes } from '../../src/http/admin/admin-routes.ts';
import { takeGatewaySnapshot } from '../../src/http/admin/gateway-snapshot.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { Store } from '../../src/store/store.ts';
import { createChannelTools } from '../../src/tools/teamwork/channel-tools.ts';
import { createTempDirectory } from '../support/fixtures.js';

const NOW = 1_800_000_000_000;
const DAY = 86_400_000;
const ROOM = { tenant: 't', name: 'r' };
let store;
let serial = 0;

beforeEach(async () => {
  vi.setSystemTime(NOW);
  store = await Store.open(join(createTempDirectory(), 'warroom.db'));
});
afterEach(async () => {
  vi.useRealTimers();
  await store.close();
});

/** Inserts `count` rows in one statement. In `values`, `i` is the row's number, starting at 1. */
const seed = (count, [table, values]) =>
  sql
    .raw(
      `with recursive n(i) as (select 1 union all select i + 1 from n where i < ${count}) insert into ${table} select ${values} from n`,
    )
    .execute(store.db);
const messageRows = (at) => ['messages (tenant, room, seq, at, body)', `'t', 'r', i, ${at}, '{}'`];
const memoryRows = (at) => [
  'memories (tenant, title, text, tags, author, role, room, at)',
  `'t', i, '', '', '', '', '', ${at}`,
];
const deliveryRows = (at, request) => [
  'deliveries (tenant, hook, digest, room, operation, request, at, attempts, due_at)',
  `'t', 'h', i, 'r', i, ${request}, ${at}, 0, 0`,
];
const definitionRows = (kind, scope) => [
  'additions (tenant, kind, scope, name, value, at)',
  `'t', '${kind}', ${scope}, i, '1', 0`,
];

const uniqueName = () => `new${serial++}`;
const post = (name = 'r', text = 'x', channels = 9) =>
  store.channels.post({ ...ROOM, name }, { author: 'a', role: 'a', type: 'message', text }, channels);
const publish = (title = uniqueName(), tenant = 't') =>
  store.memories.publish(tenant, {
    title,
    text: 'needle',
    tags: [],
    author: 'a',
    role: 'a',
    room: 'r',
  });
const deliver = (digest = uniqueName()) =>
  store.deliveries.add(
    { tenant: 't', hook: 'h', room: 'r', operation: uniqueName(), digest },
    { body: '', env: {} },
  );
const add = (kind, scope) => () => store.definitions.add({ tenant: 't', kind, scope }, uniqueName(), 1);
const revoke = () =>
  store.revocations.add({ tenant: 't', kind: 'token', value: uniqueName(), author: 'a', at: 0 });

test.each([
  ['messages', 1200, messageRows(NOW), () => post('other')],
  ['deliveries', 600, deliveryRows(NOW, 'null'), deliver],
])('%s are limited to %d per minute', async (_, limit, rows, act) => {
  await seed(limit - 1, rows);
  await act();
  vi.setSystemTime(NOW + 59_999);
  await expect(act()).rejects.toMatchObject({
    code: 'rate_limited',
    message: expect.stringContaining(`${limit}`),
  });
  vi.setSystemTime(NOW + 60_000);
  await act();
});

test('publishing memories is limited to 300 per minute, including those that are replaced or later deleted', async () => {
  for (let turn = 0; turn < 100; turn++) {
    for (const title of [uniqueName(), 'replaced', 'deleted']) await publish(title);
    await store.memories.remove('t', 'deleted');
  }
  vi.setSystemTime(NOW + 59_999);
  await store.memories.expire();
  await expect(publish('replaced')).rejects.toMatchObject({
    code: 'rate_limited',
    message: expect.stringContaining('300'),
  });
  expect(await publish('replaced', 'other')).toBe(false);
  vi.setSystemTime(NOW + 60_000);
  expect(await publish('replaced')).toBe(true);
});

test('a tenant’s counter of published memories is deleted after a minute', async () => {
  const settings = () => store.db.selectFrom('settings').selectAll().execute();
  const before = await settings();
  await publish();
  vi.setSystemTime(NOW + 60_001);
  await store.memories.expire();
  expect(await settings()).toEqual(before);
});

test.each([
  ['memories', 10_000, memoryRows(0), publish, 'quota_exceeded'],
  ['pending deliveries', 200, deliveryRows(0, `'{}'`), deliver, 'rate_limited'],
  ['dynamic roles', 100, definitionRows('role', `''`), add('role', ''), 'quota_exceeded'],
  ['presets of a room', 50, definitionRows('preset', `'r'`), add('preset', 'r'), 'quota_exceeded'],
  ['presets of a tenant', 5000, definitionRows('preset', 'i'), add('preset', 'r'), 'quota_exceeded'],
  ['users’ prompts', 10_000, definitionRows('prompt', `''`), add('prompt', ''), 'quota_exceeded'],
  [
    'revocations',
    10_000,
    ['revocations (tenant, kind, value, author, at)', `'t', 'token', i, '', 0`],
    revoke,
    'quota_exceeded',
  ],
])('%s are limited to %d', async (_, limit, rows, act, code) => {
  await seed(limit - 1, rows);
  await act();
  await expect(act()).rejects.toMatchObject({ code, message: expect.stringContaining(`${limit} `) });
});

test.each([
  ['channels', 30, post, async () => (await store.channels.listAfter(ROOM, 0, 1)).length === 1],
  ['memories', 365, publish, async () => (await store.memories.search('t', 'needle', 1)).length === 1],
  ['deliveries', 30, () => deliver('same'), async () => !(await deliver('same'))],
])('records of %s are kept for %d days', async (storeName, days, act, isKept) => {
  await act();
  for (const past of [0, 1]) {
    vi.setSystemTime(NOW + days * DAY + past);
    await store[storeName].expire();
    expect(await isKept()).toBe(past === 0);
  }
});

test('a tenant’s channels are limited, and the channel of a deleted room does not count', async () => {
  for (const name of ['a', 'b', 'b']) await post(name, 'x', 2);
  await expect(post('c', 'x', 2)).rejects.toMatchObject({ code: 'quota_exceeded' });
  await store.rooms.remove({ ...ROOM, name: 'a' });
  await post('c', 'x', 2);
  await expect(post('a', 'x', 2)).rejects.toMatchObject({ code: 'quota_exceeded' });
});

test('a channel keeps its last 5,000 messages', async () => {
  await seed(4999, messageRows(0));
  await seed(1, ['channels (tenant, room, last, at)', `'t', 'r', 4999, 0`]);
  for (const oldest of [1, 2]) {
    await post();
    expect(await store.channels.listAfter(ROOM, 0, 1)).toMatchObject([{ id: oldest }]);
  }
});

test('a page of channel messages has at most 262,144 characters', async () => {
  for (let turn = 0; turn < 8; turn++) await post('r', 'x'.repeat(32_768));
  await post();
  const read = createChannelTools(store.channels, { subscribe: () => () => {} }).channel_read('channel_read');
  const { data } = await read.bind({}).run({ caller: { tenant: 't', room: 'r' }, redactor: Redactor.NONE });
  expect([data.messages.length, data.more]).toEqual([8, true]);
});

test('a memory search uses only the first 32 words of the query', async () => {
  await publish();
  const search = (words) => store.memories.search('t', `${'hay '.repeat(words - 1)}needle`, 1);
  expect([(await search(32)).length, (await search(33)).length]).toEqual([1, 0]);
});

test('a page of the audit log has at most 1,000 records, and the rest are on the next page', async () => {
  const record = { at: 1, event: 'call', status: 'succeeded' };
  await store.record([], Array(1001).fill(record));
  const first = await store.audit.readPage({}, {});
  expect([first.records.length, first.more]).toEqual([1000, true]);
  expect(await store.audit.readPage({}, { after: first.after })).toMatchObject({
    records: [{ id: 1001 }],
    more: false,
  });
});

test('a tenant’s output is kept up to its limit, and one byte more drops the oldest output', async () => {
  const add = async (id, tenant, endedAt, outputBytes) => {
    await store.operations.start({ id, tenant, room: 'r', tool: 'a', call: '{}', startedAt: 0 });
    const chunks = [{ stream: 'stdout', start: 0, bytes: Buffer.alloc(outputBytes) }];
    await store.record([{ id, endedAt, result: '{}', excerpt: '', chunks, outputBytes }], []);
    await store.operations.trimOutput(100);
  };
  const readKeptSizes = (...ids) =>
    Promise.all(ids.map(async (id) => (await store.operations.findChunk(id, 'stdout', 0))?.bytes.length));
  await add('other', 'other', 1, 100);
  await add('a', 't', 2, 40);
  await add('b', 't', 3, 60);
  expect(await readKeptSizes('a', 'b')).toEqual([40, 60]);
  await add('c', 't', 4, 1);
  expect(await readKeptSizes('other', 'a', 'b', 'c')).toEqual([100, undefined, 60, 1]);
});

test('the admin overview lists the 2,000 most recently used stored rooms, and reports whether there are more', async () => {
  const api = createAdminRoutes({
    ...{ store, queryPeers: () => [], authenticator: { authenticateOperator: () => ({ tenants: ['t'] }) } },
    ...{ roomServices: { rooms: { index: { all: () => [] } } }, operations: { active: new Map() } },
    ...{ sessions: { listHealth: () => [] }, audit: { recent: { list: () => [] } } },
  });
  const addRoomsAndGetOverview = async (from, to) => {
    const numbers = `with recursive n(i) as (select ${from} union all select i + 1 from n where i < ${to})`;
    const rooms = `rooms (tenant, name, workspace, created_at, last_used_at) select 't', 'r' || i, i, i, i`;
    await sql.raw(`${numbers} insert into ${rooms} from n`).execute(store.db);
    const { rooms: shown, moreRooms } = await new Promise((json, reject) =>
      api({ method: 'GET', url: '/admin/overview', query: {} }, { json }, reject),
    );
    return { count: shown.length, oldest: shown.at(-1).room, moreRooms };
  };
  expect(await addRoomsAndGetOverview(1, 1999)).toEqual({ count: 1999, oldest: 'r1', moreRooms: false });
  expect(await addRoomsAndGetOverview(2000, 2000)).toEqual({ count: 2000, oldest: 'r1', moreRooms: false });
  expect(await addRoomsAndGetOverview(2001, 2001)).toEqual({ count: 2000, oldest: 'r2', moreRooms: true });
});

test.each([200, 201])(
  'of %d containers, the admin overview samples the 200 most recently used',
  async (count) => {
    const sampled = new Set();
    const rooms = Array.from({ length: count }, (_, at) => {
      const request = () => (sampled.add(at), Promise.resolve({}));
      return {
        ...ROOM,
        createdAt: 0,
        lastUsedAt: at,
        containerEntries: new Set([at]),
        containers: [{ metadata: {}, request }],
      };
    });
    await takeGatewaySnapshot(
      {
        ...{ roomServices: { rooms: { index: { all: () => rooms } } }, operations: { active: new Map() } },
        ...{ sessions: { listHealth: () => [] }, audit: { recent: { list: () => [] } } },
        policies: { current: { resolve: () => ({ sandboxes: new Map() }) } },
      },
      ['t'],
    );
    expect([sampled.size, Math.min(...sampled)]).toEqual([200, count - 200]);
  },
);
