import { describe, expect, test } from 'vitest';
import { startEverythingServer } from '../support/servers/everything-server.js';
import { skipUnlessMet, startTestGateway } from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { startTestReplicas, useSharedPostgres } from '../support/gateway/replicas.js';
import { TOOLS_IMAGE_REQUIREMENT, TOOLS_IMAGE } from '../support/engines/tools-image.js';
import { rpc, sendRawRequest } from '../support/clients/raw-http.js';
import { startUpstream } from '../support/servers/upstreams.js';

const TOKEN = 'token-of-the-server';
const ENDLESS = { duration: 600, steps: 3000 };
const postgres = useSharedPostgres();

function buildGatewayOptions(servers, { sandbox, deny } = {}) {
  const role = { tools: ['*', 'server_*', ...Object.keys(servers).map((name) => `${name}__*`)], deny };
  const roles = { engineer: role, reader: { ...role, workspace: 'read-only' }, plain: { tools: ['sh'] } };
  return { policy: shellPolicy({ sandbox, servers, roles }), env: { TOKEN } };
}

const defineRemoteServer = ({ url }, more) => ({
  url,
  headers: { Authorization: 'Bearer {env:TOKEN}' },
  ...more,
});
const listToolNames = async ({ client }) =>
  (await client.listTools(undefined, { cacheMode: 'bypass' })).tools.map(({ name }) => name);
const callForText = async (room, name, args) =>
  (await room.callTool({ name, arguments: args })).content[0].text;
const readHealth = async (room) =>
  Object.fromEntries((await room.call('server_list')).servers.map(({ name, health }) => [name, health]));

describe('a local server', () => {
  const files = { run: 'node /opt/files.mjs /workspace' };

  const path = '/workspace/note';

  /** Starts a gateway with the filesystem server, and returns a room that lists the server's tools. */
  async function startFilesServer(context) {
    skipUnlessMet(context, ...TOOLS_IMAGE_REQUIREMENT);
    const gateway = await startTestGateway(
      buildGatewayOptions({ files }, { sandbox: { image: TOOLS_IMAGE }, deny: ['files__move_file'] }),
    );
    const room = await gateway.room();
    await expect.poll(() => listToolNames(room)).toContain('files__write_file');
    return { gateway, room };
  }

  test('offers only the tools that the role is granted', async (context) => {
    const { gateway, room } = await startFilesServer(context);
    expect(await listToolNames(room)).not.toContain('files__move_file');
    await expect(room.call('files__move_file')).rejects.toThrow('Unknown tool');
    await expect((await gateway.room({ role: 'plain' })).call('files__read_text_file')).rejects.toThrow(
      'Unknown tool',
    );
  });

  test('runs in the caller’s container, and its calls are audited and counted', async (context) => {
    const { gateway, room } = await startFilesServer(context);
    await room.call('files__write_file', { path, content: 'written' });
    expect(await room.out('cat note')).toBe('written');
    const reader = await gateway.room({ name: room.name, role: 'reader' });
    expect(await callForText(reader, 'files__read_text_file', { path })).toBe('written');
    expect(await callForText(reader, 'files__write_file', { path, content: 'no' })).toContain('EROFS');

    await expect
      .poll(() => gateway.audit('--room', room.name))
      .toContainEqual(
        expect.objectContaining({ tool: 'files__write_file', role: 'reader', status: 'failed' }),
      );
    expect(await gateway.metric('warroom_tool_calls_total', { tool: 'files__write_file' })).toBe(2);
  });

  test('is restarted by the next call after it dies', async (context) => {
    const { room } = await startFilesServer(context);
    await room.call('files__write_file', { path, content: 'written' });
    await room.out(
      'for p in /proc/[0-9]*; do grep -qa "file[s].mjs" $p/cmdline && kill -9 ${p#/proc/}; done; true',
    );
    await expect.poll(() => readHealth(room)).toEqual({ files: 'offline' });
    expect(await callForText(room, 'files__read_text_file', { path })).toBe('written');
    expect(await readHealth(room)).toEqual({ files: 'online' });
  });

  test('that fails or hangs does not block tools/list, and a call reports the cause', async () => {
    const silent = await startUpstream(() => {}, { address: '127.0.0.1' });
    const broken = { run: ['sh', '-c', 'echo "no $KEY" >&2; exit 3'], env: { KEY: '{env:TOKEN}' } };
    const room = await (
      await startTestGateway(
        buildGatewayOptions({ broken, mute: { run: 'sleep 600' }, silent: defineRemoteServer(silent) }),
      )
    ).room();
    expect(await listToolNames(room)).toContain('sh');
    expect(await readHealth(room)).toEqual({ broken: 'offline', mute: 'offline', silent: 'offline' });
    expect(await room.call('broken__any')).toMatchObject({
      code: 'server_unavailable',
      message: expect.stringContaining('exit code 3. no ***'),
    });
  });
});

describe('a remote server', () => {
  describe.each(['streamableHttp', 'sse'])('over %s', (mode) => {
    /** Starts the server and a gateway, and returns two rooms that list the server's tools, one per client version. */
    async function startRemoteServer() {
      const server = await startEverythingServer(mode, TOKEN);
      const gateway = await startTestGateway(buildGatewayOptions({ all: defineRemoteServer(server) }));
      const rooms = [await gateway.room(), await gateway.room({ era: 'legacy' })];
      for (const room of rooms) await expect.poll(() => listToolNames(room)).toContain('all__echo');
      return { server, gateway, rooms };
    }

    test('gets the credentials and one session per room, and needs no container', async () => {
      const { server, gateway, rooms } = await startRemoteServer();
      for (const room of rooms)
        expect(await callForText(room, 'all__echo', { message: `${room.name} ${TOKEN}` })).toBe(
          `Echo: ${room.name} ***`,
        );
      const sessions = server.seen.flatMap(
        ({ url, headers }) => headers['mcp-session-id'] ?? url.split('sessionId=')[1] ?? [],
      );
      expect(new Set(sessions).size).toBe(2);
      expect(await gateway.containers()).toEqual([]);
    });

    test('returns images and resource links, and a link becomes text for an older protocol revision', async () => {
      const { gateway, rooms } = await startRemoteServer();
      for (const room of rooms)
        expect((await room.callTool({ name: 'all__get-tiny-image' })).content).toContainEqual(
          expect.objectContaining({ type: 'image' }),
        );
      const fetchResourceLink = async (revision) => {
        const { json } = await sendRawRequest(`${gateway.url}/mcp`, {
          token: rooms[0].token,
          headers: { 'mcp-protocol-version': revision },
          body: rpc('tools/call', { name: 'all__get-resource-links', arguments: { count: 1 } }),
        });
        return json.result.content.at(-1);
      };
      const { uri, type } = await fetchResourceLink('2025-06-18');
      expect(type).toBe('resource_link');
      expect(await fetchResourceLink('2025-03-26')).toEqual({
        type: 'text',
        text: expect.stringContaining(uri),
      });
    });

    test('loses a running call when it stops, and gets a new session after it restarts', async () => {
      const { server, rooms } = await startRemoteServer();
      for (const room of rooms)
        expect(await callForText(room, 'all__echo', { message: 'up' })).toBe('Echo: up');
      let hasStarted = false;
      const broken = rooms[0].call('all__trigger-long-running-operation', ENDLESS, {
        onprogress: () => (hasStarted = true),
      });
      await expect.poll(() => hasStarted).toBe(true);
      await server.stop();
      expect(await broken).toMatchObject({
        status: 'lost',
        message: expect.stringContaining('disconnected during the call'),
      });
      expect((await rooms[0].callTool({ name: 'all__echo', arguments: { message: 'x' } })).isError).toBe(
        true,
      );
      expect(await listToolNames(rooms[0])).toContain('sh');
      await server.start();
      for (const room of rooms)
        await expect.poll(() => callForText(room, 'all__echo', { message: 'back' })).toBe('Echo: back');
    });
  });

  test('stays online when a call with progress is cancelled, and is degraded when a call times out', async () => {
    const server = await startEverythingServer('streamableHttp', TOKEN);
    const gateway = await startTestGateway(
      buildGatewayOptions({
        all: defineRemoteServer(server),
        hasty: defineRemoteServer(server, { timeout: '1s' }),
      }),
    );
    const room = await gateway.room();
    const [stop, progress] = [new AbortController(), []];
    const called = room.call('all__trigger-long-running-operation', ENDLESS, {
      signal: stop.signal,
      onprogress: ({ message }) => progress.push(message),
    });
    await expect.poll(() => progress.join()).toContain(' of 3000');
    stop.abort();
    await expect(called).rejects.toThrow();
    await expect.poll(() => gateway.metric('warroom_tool_calls_total', { status: 'cancelled' })).toBe(1);

    expect(await room.call('hasty__trigger-long-running-operation', ENDLESS)).toMatchObject({
      status: 'timed_out',
    });
    expect(await readHealth(room)).toEqual({ all: 'online', hasty: 'degraded' });
    expect(await gateway.metric('warroom_server_sessions', { health: 'degraded' })).toBe(1);
  });

  test('can be called with warroom call', async () => {
    const gateway = await startTestGateway(
      buildGatewayOptions({ all: defineRemoteServer(await startEverythingServer('streamableHttp', TOKEN)) }),
    );
    const room = await gateway.room();
    const connectionFlags = ['--url', gateway.url, '--token', room.token, '--room', room.name];
    expect(
      await runWarroom(['call', 'all__echo', '--args', '{"message":"hi"}', ...connectionFlags]),
    ).toMatchObject({
      code: 0,
      stderr: '',
      stdout: 'Echo: hi\n',
    });
    expect(await runWarroom(['call', 'all__echo', ...connectionFlags])).toMatchObject({
      code: 125,
      stderr: expect.stringContaining('message'),
    });
  });

  test('can be enabled and disabled for one room, and clients on every replica are notified', async (context) => {
    const server = await startEverythingServer('streamableHttp', TOKEN);
    const { replicas } = await startTestReplicas(
      context,
      postgres,
      2,
      buildGatewayOptions({ all: defineRemoteServer(server, { enabled: false }) }),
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
    expect(await callForText(watcher, 'all__echo', { message: 'x' })).toBe('Echo: x');
    expect(await listToolNames(other)).not.toContain('all__echo');
    await watcher.call('server_disable', { server: 'all' });
    expect(await listToolNames(room)).not.toContain('all__echo');
    expect(await room.call('server_enable', { server: 'al' })).toMatchObject({
      code: 'not_found',
      message: expect.stringContaining('"all"'),
    });
  });
});
