import { describe, expect, test } from 'vitest';
import { everythingServer } from '../support/everything-server.js';
import { needs, ownGateway } from '../support/fixtures.js';
import { warroom } from '../support/gateway.js';
import { shellPolicy } from '../support/policies.js';
import { ownReplicas, sharedPostgres } from '../support/replicas.js';
import { TOOLS, TOOLS_IMAGE } from '../support/tools-image.js';
import { rpc, send } from '../support/raw.js';
import { upstream } from '../support/upstreams.js';

const TOKEN = 'token-of-the-server';
const ENDLESS = { duration: 600, steps: 3000 };
const postgres = sharedPostgres();

function setUp(servers, { sandbox, deny } = {}) {
  const role = { tools: ['*', 'server_*', ...Object.keys(servers).map((name) => `${name}__*`)], deny };
  const roles = { engineer: role, reader: { ...role, workspace: 'read-only' }, plain: { tools: ['sh'] } };
  return { policy: shellPolicy({ sandbox, servers, roles }), env: { TOKEN } };
}

const remote = ({ url }, more) => ({ url, headers: { Authorization: 'Bearer {env:TOKEN}' }, ...more });
const namesIn = async ({ client }) =>
  (await client.listTools(undefined, { cacheMode: 'bypass' })).tools.map(({ name }) => name);
const said = async (room, name, args) => (await room.callTool({ name, arguments: args })).content[0].text;
const healthIn = async (room) =>
  Object.fromEntries((await room.call('server_list')).servers.map(({ name, health }) => [name, health]));

describe('a local server', () => {
  const files = { run: 'node /opt/files.mjs /workspace' };

  test('runs in the caller’s container, within the role’s grants, and starts again when it dies', async (context) => {
    needs(context, ...TOOLS);
    const gateway = await ownGateway(
      setUp({ files }, { sandbox: { image: TOOLS_IMAGE }, deny: ['files__move_file'] }),
    );
    const room = await gateway.room();
    await expect.poll(() => namesIn(room)).toContain('files__write_file');
    expect(await namesIn(room)).not.toContain('files__move_file');
    await expect(room.call('files__move_file')).rejects.toThrow('Unknown tool');
    await expect((await gateway.room({ role: 'plain' })).call('files__read_text_file')).rejects.toThrow(
      'Unknown tool',
    );

    const path = '/workspace/note';
    await room.call('files__write_file', { path, content: 'written' });
    expect(await room.out('cat note')).toBe('written');
    const reader = await gateway.room({ name: room.name, role: 'reader' });
    expect(await said(reader, 'files__read_text_file', { path })).toBe('written');
    expect(await said(reader, 'files__write_file', { path, content: 'no' })).toContain('EROFS');

    await room.out(
      'for p in /proc/[0-9]*; do grep -qa "file[s].mjs" $p/cmdline && kill -9 ${p#/proc/}; done; true',
    );
    await expect.poll(() => healthIn(room)).toEqual({ files: 'offline' });
    expect(await said(room, 'files__read_text_file', { path })).toBe('written');
    expect(await healthIn(room)).toEqual({ files: 'online' });

    expect(await gateway.audit('--room', room.name)).toContainEqual(
      expect.objectContaining({ tool: 'files__write_file', role: 'reader', status: 'failed' }),
    );
    expect(await gateway.metric('warroom_tool_calls_total', { tool: 'files__write_file' })).toBe(2);
  });

  test('that fails or never answers blocks no list, and a call gives the cause', async () => {
    const silent = await upstream(() => {}, { address: '127.0.0.1' });
    const broken = { run: ['sh', '-c', 'echo "no $KEY" >&2; exit 3'], env: { KEY: '{env:TOKEN}' } };
    const room = await (
      await ownGateway(setUp({ broken, mute: { run: 'sleep 600' }, silent: remote(silent) }))
    ).room();
    expect(await namesIn(room)).toContain('sh');
    expect(await healthIn(room)).toEqual({ broken: 'offline', mute: 'offline', silent: 'offline' });
    expect(await room.call('broken__any')).toMatchObject({
      code: 'server_unavailable',
      message: expect.stringContaining('exit code 3. no ***'),
    });
  });
});

describe('a remote server', () => {
  test.for(['streamableHttp', 'sse'])(
    'over %s gets the credentials, a session for each room, and a new one after a restart',
    async (mode) => {
      const server = await everythingServer(mode, TOKEN);
      const gateway = await ownGateway(setUp({ all: remote(server) }));
      const rooms = [await gateway.room(), await gateway.room({ era: 'legacy' })];
      for (const room of rooms) {
        await expect.poll(() => namesIn(room)).toContain('all__echo');
        expect(await said(room, 'all__echo', { message: `${room.name} ${TOKEN}` })).toBe(
          `Echo: ${room.name} ***`,
        );
        expect((await room.callTool({ name: 'all__get-tiny-image' })).content).toContainEqual(
          expect.objectContaining({ type: 'image' }),
        );
      }
      const links = async (revision) => {
        const { json } = await send(`${gateway.url}/mcp`, {
          token: rooms[0].token,
          headers: { 'mcp-protocol-version': revision },
          body: rpc('tools/call', { name: 'all__get-resource-links', arguments: { count: 1 } }),
        });
        return json.result.content.at(-1);
      };
      const { uri, type } = await links('2025-06-18');
      expect(type).toBe('resource_link');
      expect(await links('2025-03-26')).toEqual({ type: 'text', text: expect.stringContaining(uri) });
      const sessions = server.seen.flatMap(
        ({ url, headers }) => headers['mcp-session-id'] ?? url.split('sessionId=')[1] ?? [],
      );
      expect(new Set(sessions).size).toBe(2);
      expect(await gateway.containers()).toEqual([]);

      let underWay = false;
      const broken = rooms[0].call('all__trigger-long-running-operation', ENDLESS, {
        onprogress: () => (underWay = true),
      });
      await expect.poll(() => underWay).toBe(true);
      await server.stop();
      expect(await broken).toMatchObject({
        status: 'lost',
        message: expect.stringContaining('disconnected during the call'),
      });
      expect((await rooms[0].callTool({ name: 'all__echo', arguments: { message: 'x' } })).isError).toBe(
        true,
      );
      expect(await namesIn(rooms[0])).toContain('sh');
      await server.start();
      for (const room of rooms)
        await expect.poll(() => said(room, 'all__echo', { message: 'back' })).toBe('Echo: back');
    },
  );

  test('has progress, cancellation and a timeout, after which it is degraded', async () => {
    const server = await everythingServer('streamableHttp', TOKEN);
    const gateway = await ownGateway(
      setUp({ all: remote(server), hasty: remote(server, { timeout: '1s' }) }),
    );
    const room = await gateway.room();
    const [stop, heard] = [new AbortController(), []];
    const called = room.call('all__trigger-long-running-operation', ENDLESS, {
      signal: stop.signal,
      onprogress: ({ message }) => heard.push(message),
    });
    await expect.poll(() => heard.join()).toContain(' of 3000');
    stop.abort();
    await expect(called).rejects.toThrow();
    await expect.poll(() => gateway.metric('warroom_tool_calls_total', { status: 'cancelled' })).toBe(1);

    expect(await room.call('hasty__trigger-long-running-operation', ENDLESS)).toMatchObject({
      status: 'timed_out',
    });
    expect(await healthIn(room)).toEqual({ all: 'online', hasty: 'degraded' });
    expect(await gateway.metric('warroom_server_sessions', { health: 'degraded' })).toBe(1);

    const remotely = ['--url', gateway.url, '--token', room.token, '--room', room.name];
    expect(await warroom(['call', 'all__echo', '--args', '{"message":"hi"}', ...remotely])).toMatchObject({
      code: 0,
      stderr: '',
      stdout: 'Echo: hi\n',
    });
    expect(await warroom(['call', 'all__echo', ...remotely])).toMatchObject({
      code: 125,
      stderr: expect.stringContaining('message'),
    });
  });

  test('is switched on and off for one room, and clients on any replica hear of it', async (context) => {
    const server = await everythingServer('streamableHttp', TOKEN);
    const { replicas } = await ownReplicas(
      context,
      postgres,
      2,
      setUp({ all: remote(server, { enabled: false }) }),
    );
    const [room, other] = [await replicas[0].room(), await replicas[0].room()];
    const watcher = await replicas[1].room({ name: room.name });
    let changes = 0;
    watcher.client.setNotificationHandler('notifications/tools/list_changed', () => changes++);
    await watcher.client.listen({ toolsListChanged: true });
    await expect(room.call('all__echo', { message: 'x' })).rejects.toThrow('Unknown tool');

    expect(await room.call('server_enable', { server: 'all' })).toMatchObject({
      servers: [{ name: 'all', enabled: true }],
    });
    await expect.poll(() => changes).toBeGreaterThan(0);
    expect(await said(watcher, 'all__echo', { message: 'x' })).toBe('Echo: x');
    expect(await namesIn(other)).not.toContain('all__echo');
    await watcher.call('server_disable', { server: 'all' });
    expect(await namesIn(room)).not.toContain('all__echo');
    expect(await room.call('server_enable', { server: 'al' })).toMatchObject({
      code: 'not_found',
      message: expect.stringContaining('"all"'),
    });
  });
});
