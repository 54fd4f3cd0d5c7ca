import { expect, test } from 'vitest';
import { RoomLoader } from '../../src/replicas/room-loader.ts';
import { RoomActivity } from '../../src/rooms/room-activity.ts';
import { Room, RoomIndex } from '../../src/rooms/room.ts';

const KEY = { tenant: 'acme', name: 'api' };
const RETAIN_MS = 3_600_000;

/** Returns a loader that has one stopped room, whose state the store has in full. */
function createLoader() {
  const index = new RoomIndex();
  const room = index.add(new Room({ ...KEY, workspace: 'workspace1' }));
  const activity = new RoomActivity(index);
  const operations = { hasActiveIn: () => false };
  const policies = { current: { resolve: () => ({ rooms: { retainMs: RETAIN_MS } }) } };
  const loader = new RoomLoader({ policies, operations, roomServices: { rooms: { index, activity } } });
  return { loader, index, room, activity, operations };
}

test('a stopped room is unloaded', () => {
  const { loader, index } = createLoader();
  expect(loader.tryUnload(KEY)).toBe(true);
  expect(index.find(KEY)).toBeUndefined();
});

test.each([
  ['no agent has been told that its workspace was lost', ({ room }) => (room.hasUnreportedLoss = true)],
  ['it has expired, so that the reaper deletes it', ({ room }) => (room.lastUsedAt -= RETAIN_MS)],
  ['an operation’s result is not stored yet', ({ operations }) => (operations.hasActiveIn = () => true)],
  ['a call is waiting on its channel', ({ activity }) => activity.beginWait(KEY)],
])('a room stays loaded if %s', (_, arrange) => {
  const fixture = createLoader();
  arrange(fixture);
  expect(fixture.loader.tryUnload(KEY)).toBe(false);
  expect(fixture.index.find(KEY)).toBe(fixture.room);
});
