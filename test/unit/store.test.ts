import { join } from 'node:path';
import Database from 'libsql';
import { expect, onTestFinished, test } from 'vitest';
import { factsOf } from '../../src/calls/call-facts.ts';
import { Store } from '../../src/store/store.ts';
import { tempFolder } from '../support/fixtures.js';

async function openStore(file = join(tempFolder(), 'warroom.db')) {
  const store = await Store.open(file);
  onTestFinished(() => store.close());
  return { store, file };
}

const room = {
  tenant: 'a',
  name: "r'; --",
  workspace: 'w',
  createdAt: 1_800_000_000_000,
  lastUsedAt: 1_800_000_000_001,
};

test('a store keeps its instance and its rooms', async () => {
  const { store, file } = await openStore();
  await store.rooms.add(room);
  const { store: again } = await openStore(file);
  expect([again.instance, await again.rooms.all()]).toEqual([store.instance, [room]]);
  expect((await openStore()).store.instance).not.toBe(store.instance);
});

test('a store that a later release wrote is refused with the reason', async () => {
  const { file } = await openStore();
  new Database(file).exec("insert into kysely_migration values ('9999-later', '2999-01-01T00:00:00Z')");
  await expect(Store.open(file)).rejects.toThrow('a later release');
});

test('writes commit again after one met another process’s lock, or a conflict', async () => {
  const { store, file } = await openStore();
  const other = new Database(file);
  other.exec('pragma busy_timeout = 60000; begin immediate');
  await expect(store.rooms.add(room)).rejects.toThrow('locked');
  other.exec('rollback');
  await store.rooms.add(room);
  await expect(store.rooms.add(room)).rejects.toThrow('UNIQUE');
  await store.rooms.add({ ...room, name: 'second', workspace: 'w2' });
  expect(other.prepare('select name from rooms').all()).toHaveLength(2);
  other.close();
});

test('an operation’s end and its audit record are stored together or not at all', async () => {
  const { store } = await openStore();
  await store.operations.start({ id: 'op', tenant: 'a', room: 'r', tool: 't', startedAt: 1, call: '{}' });
  const ending = {
    id: 'op',
    endedAt: 2,
    result: '{}',
    excerpt: '{}',
    outputBytes: 2,
    chunks: [{ stream: 'stdout', start: 0, bytes: Buffer.from([0, 255]) }],
  };
  await expect(store.record([ending], [{ at: 2, event: 'call', status: null }])).rejects.toThrow();
  expect(await store.operations.unfinished()).toHaveLength(1);

  await store.record([ending], [{ at: 2, event: 'call', status: 'succeeded' }]);
  expect(await store.operations.unfinished()).toEqual([]);
  expect(await store.operations.chunkAt('op', 'stdout', 1)).toEqual(ending.chunks[0]);
  expect(await store.audit.page({}, 0, 99, 99)).toEqual([
    { id: 1, at: 2, event: 'call', status: 'succeeded' },
  ]);
});

test('what a caller sends cannot make an audit record large', () => {
  let deep = [];
  for (let level = 0; level < 100_000; level++) deep = [deep];
  const args = {
    deep,
    ['k'.repeat(1e6)]: 1,
    long: 'x'.repeat(1e6),
    many: Array(1e5).fill('y'.repeat(999)),
    content: 'secret',
  };
  const facts = JSON.stringify(factsOf({ role: { name: 'r' } }, 't'.repeat(1e6), args, ['content']));
  expect(facts.length).toBeLessThan(20_000);
  expect(facts).not.toContain('secret');
});
