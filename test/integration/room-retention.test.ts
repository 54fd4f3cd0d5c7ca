/** Tests what keeps a room alive, what is deleted with it, and what its agent is told when its files are lost. */
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, test } from 'vitest';
import { startTestGateway } from '../support/fixtures.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { POSTGRES_REQUIREMENT } from '../support/servers/postgres.js';
import { startTestReplicas, useSharedPostgres } from '../support/gateway/replicas.js';

const postgres = useSharedPostgres();
// Creating the PostgreSQL server blocks this process, so it must not happen while a test is keeping a room alive.
beforeAll(() => POSTGRES_REQUIREMENT[0] && postgres.database());
const engineer = { tools: ['*', 'room_*', 'channel_*', 'memory_*', 'command_*'] };
const buildPolicy = (rooms) => shellPolicy({ rooms, roles: { engineer } });
const flags = ['--reconcile-interval', '500ms'];
const PRESET = { name: 'greet', tool: 'sh', arguments: { script: 'echo hello' } };
const listToolNames = async (room) =>
  (await room.client.listTools(undefined, { cacheMode: 'bypass' })).tools.map(({ name }) => name);

const GATEWAYS = {
  SQLite: (context, policy) => startTestGateway({ policy, flags }, context),
  PostgreSQL: async (context, policy) =>
    (await startTestReplicas(context, postgres, 1, { policy, flags })).replicas[0],
};

describe.each(Object.keys(GATEWAYS))('on %s', (store) => {
  const start = (context, rooms) => GATEWAYS[store](context, buildPolicy(rooms));

  test('calls that need no container keep a room’s files and presets, but not its container', async (context) => {
    const { expect } = context;
    const gateway = await start(context, { idle: '1s', retain: '8s' });
    const calls = [
      ['channel_post', { text: 'here' }],
      ['memory_search', { query: 'a' }],
      ['room_info'],
      ['channel_read'],
    ];
    const rooms = await Promise.all(calls.map(() => gateway.room()));
    const [withoutWorkspace, abandoned] = [await gateway.room(), await gateway.room()];
    let isFinished = false;
    context.onTestFinished(() => void (isFinished = true));
    const keepCalling = async (room, call) => {
      for (; !isFinished; await sleep(300)) await room.call(...call).catch(() => {});
    };
    rooms.forEach((room, index) => keepCalling(room, calls[index]));
    keepCalling(withoutWorkspace, ['room_info']);
    await withoutWorkspace.call('command_set', PRESET);
    await Promise.all(rooms.map((room) => room.write('file', 'kept')));

    // This room is written last and never called again, so its deletion shows that the retain period has passed.
    await abandoned.write('file');
    await expect.poll(() => gateway.volumes()).toHaveLength(rooms.length);
    await expect.poll(() => gateway.containers()).toEqual([]);
    expect(await Promise.all(rooms.map((room) => room.read('file')))).toEqual(rooms.map(() => 'kept'));
    expect(await listToolNames(withoutWorkspace)).toContain('greet');
  });

  test.concurrent(
    'a waiting channel_read keeps the container alive, even one that starts during the wait',
    async (context) => {
      const { expect } = context;
      const gateway = await start(context, { idle: '1s', retain: '3s' });
      const [room, abandoned] = [await gateway.room(), await gateway.room()];
      const read = room.call('channel_read', { waitSeconds: 170 });
      await room.out('touch /tmp/same-container');
      await abandoned.write('file');
      await expect.poll(() => gateway.volumes()).toHaveLength(1);

      expect(await room.out('ls /tmp')).toBe('same-container\n');
      await room.call('channel_post', { text: 'done' });
      expect((await read).messages).toHaveLength(1);
      await expect.poll(() => gateway.volumes()).toEqual([]);
    },
  );

  test.concurrent.for(['expires', 'is deleted'].flatMap((how) => [how, `${how} before it had a workspace`]))(
    'a room that %s leaves nothing for a new room with the same name',
    async (how, context) => {
      const { expect } = context;
      const gateway = await start(context, how.startsWith('expires') ? { retain: '5s' } : {});
      const room = await gateway.room();
      if (!how.includes('before')) await room.out('touch file');
      await room.call('command_set', PRESET);
      await room.call('channel_post', { text: 'from the old room' });
      await room.call('room_set_status', { status: 'done' });
      expect(await listToolNames(room)).toContain('greet');

      if (how.startsWith('is deleted')) await room.call('room_close', { deleteWorkspace: true });
      await expect.poll(() => gateway.volumes()).toEqual([]);
      // Listing tools does not count as using the room, so this polling does not keep it alive.
      await expect.poll(() => listToolNames(room)).not.toContain('greet');
      const next = await gateway.room({ name: room.name });
      const { messages, roomStatus } = await next.call('channel_read');
      expect([messages, roomStatus, (await next.call('operation_status')).operations]).toEqual([
        [],
        undefined,
        [],
      ]);
      expect(await next.out('ls')).toBe('');
    },
  );

  test.concurrent(
    'after a workspace is lost, the agent’s next call is refused with workspace_lost, and later calls work',
    async (context) => {
      const { expect } = context;
      const gateway = await start(context, {});
      const room = await gateway.room();
      const loseWorkspace = async () => {
        await room.call('room_close');
        await gateway.docker.getVolume((await gateway.volumes())[0]).remove();
      };
      await room.write('file');
      await loseWorkspace();
      // The agent must get the error, so neither a client's automatic resource listing nor an operator may consume it.
      await room.client.listResources();
      const headers = { authorization: `Bearer ${await gateway.adminToken()}` };
      expect(
        (await fetch(`${gateway.url}/admin/tenants/acme/rooms/${room.name}/entries`, { headers })).status,
      ).toBe(200);

      expect(await room.sh('touch ran')).toMatchObject({
        status: 'refused',
        code: 'workspace_lost',
        message: expect.stringContaining('earlier files are gone'),
      });
      expect(await room.out('ls; touch again')).toBe('');
      await room.call('room_close');
      expect(await room.out('ls')).toBe('again\n');
      expect(gateway.logs).toContain('workspace is missing');

      await loseWorkspace();
      const statuses = [
        (await room.http('GET', '/files/again')).status,
        (await room.http('GET', '/files/again')).status,
      ];
      expect(statuses).toEqual([410, 404]);
    },
  );
});
