import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Store } from '../../src/store/store.ts';
import { createTempDirectory } from '../support/fixtures.js';

const ROOM = { tenant: 't', name: 'r' };

test.each([
  ['nothing has changed', () => {}, 0],
  [
    'it has been used',
    (store, { lastUsedAt }) => store.rooms.updateLastUsedWithoutWorkspace([ROOM], lastUsedAt + 1),
    1,
  ],
  [
    'it has gained a workspace',
    (store) => store.rooms.add({ ...ROOM, workspace: 'w', createdAt: 0, lastUsedAt: 0 }),
    1,
  ],
])(
  'a room that was listed as unused is removed only if it is still unused: %s',
  async (_, meanwhile, expectedMessages) => {
    const store = await Store.open(join(createTempDirectory(), 'warroom.db'));
    onTestFinished(() => store.close());
    await store.channels.post(ROOM, { author: 'a', role: 'r', type: 'message', text: 'hello' }, 10);
    const [unusedRoom] = await store.rooms.listWithoutWorkspace();
    await meanwhile(store, unusedRoom);
    await store.rooms.removeIfUnused(unusedRoom);
    expect(await store.channels.listAfter(ROOM, 0, 10)).toHaveLength(expectedMessages);
  },
);
