import { expect, test, vi } from 'vitest';
import { ServerGrants } from '../../src/policy/roles/server-grants.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { UpstreamConnection } from '../../src/tools/upstreams/upstream-connection.ts';
import { callUpstreamTool } from '../../src/tools/upstreams/call-upstream-tool.ts';
import { UpstreamProxy } from '../../src/tools/upstreams/upstream-proxy.ts';
import { UpstreamSessionRegistry } from '../../src/tools/upstreams/upstream-session-registry.ts';
import { RoomStdioTransport } from '../../src/tools/upstreams/transports.ts';
import { MIB } from '../support/fixtures.js';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';
import { useFakeClock, noop, neverAbortedSignal, times, fillerText } from '../support/stubs.js';

vi.mock('node:timers/promises', async () => (await import('../support/stubs.js')).timerPromises);

const KIB = 1024;
const BASE = { version: 1, roles: { all: { tools: ['*'] } } };
const never = () => new Promise(noop);
const advanceTime = useFakeClock();

/** Starts a transport to a mock server in a room. The server writes `chunks`, keeps running, and never reads. */
async function startRoomServer(chunks) {
  const [messages, cancel] = [[], vi.fn()];
  const content = async function* () {
    yield* chunks;
    await never();
  };
  const transport = new RoomStdioTransport({ content, cancel, sendContent: never });
  transport.onmessage = (message) => messages.push(message);
  await transport.start();
  await advanceTime();
  return { transport, messages, cancel };
}

const split = (bytes, size) =>
  times(Math.ceil(bytes.length / size), (at) => bytes.subarray(at * size, (at + 1) * size));

test.each([
  ['one chunk', (bytes) => [bytes]],
  ['chunks of 64 KiB', (bytes) => split(bytes, 64 * KIB)],
  [
    'chunks that start with single bytes',
    (bytes) => [...split(bytes.subarray(0, 5000), 1), bytes.subarray(5000)],
  ],
  [
    'chunks that end just before a line break',
    (bytes) => [bytes.subarray(0, -4), bytes.subarray(-4, -1), bytes.subarray(-1)],
  ],
])(
  'a server in a room may send a 16 MiB message in %s, and is stopped for one byte more',
  async (_, toChunks) => {
    const send = (size) =>
      startRoomServer(toChunks(Buffer.from(`{}\n{"a":"${fillerText(size - 8)}"}\n{}\n`)));
    const fits = await send(16 * MIB);
    expect(fits.messages.map(({ a }) => a?.length)).toEqual([undefined, 16 * MIB - 8, undefined]);
    expect(fits.cancel).not.toHaveBeenCalled();
    const over = await send(16 * MIB + 1);
    expect(over.messages).toHaveLength(1);
    expect(over.transport.closeReason).toContain('a message of over 16');
    expect(over.cancel).toHaveBeenCalled();
  },
);

test('a server in a room is throttled above 30,000 messages per minute', async () => {
  const { messages } = await startRoomServer([Buffer.from('{}\n'.repeat(30_010))]);
  // The delay comes after the message that exceeds the limit.
  await advanceTime(1);
  expect(messages).toHaveLength(30_001);
  await advanceTime(1);
  expect(messages).toHaveLength(30_002);
});

test('a server in a room may leave 256 messages unread, and is stopped for one more', async () => {
  const { transport, cancel } = await startRoomServer([]);
  times(256, () => transport.send({}));
  await advanceTime();
  expect(cancel).not.toHaveBeenCalled();
  void transport.send({});
  expect(cancel).toHaveBeenCalledWith(new Error('it does not read what it is sent'));
});

test('a tenant may have 1,000 sessions, and one more evicts the longest idle session, or is refused if none is idle', async () => {
  const { policy } = parseTestPolicy({ ...BASE, servers: { s: { url: 'https://example.invalid/' } } });
  const sessions = new UpstreamSessionRegistry({}, { resolve: () => new Map() }, noop);
  const open = async (room, tenant = 't') =>
    (await sessions.getOrCreate({ tenant, room, policy }, policy.servers.get('s'))).session;
  const all = await Promise.all(times(1000, (at) => open(`r${at}`)));
  expect(sessions.listHealth()).toHaveLength(1000);

  for (const session of all) session.activeCalls = 1;
  await expect(open('more')).rejects.toMatchObject({ code: 'quota_exceeded' });
  await open('more', 'other');

  Object.assign(all[3], { activeCalls: 0, lastUsedAt: 2 });
  Object.assign(all[7], { activeCalls: 0, lastUsedAt: 1 });
  const end = vi.spyOn(all[7], 'end');
  await open('more');
  expect(end).toHaveBeenCalledOnce();
  expect(sessions.listHealth().filter(({ tenant }) => tenant === 't')).toHaveLength(1000);
});

const redactor = new Redactor(() => ['a-secret']);
const nested = (levels) => `${'{"a":'.repeat(levels)}1${'}'.repeat(levels)}`;

/**
 * Calls a mock server through the real MCP client. The server sends `message` as progress, and then a JSON-RPC
 * response that contains the JSON text `members`.
 */
async function callMockServer(members, { args = {}, message } = {}) {
  const serverInfo = { name: 's', version: '1' };
  const initializeResult = { protocolVersion: '2025-06-18', capabilities: { tools: {} }, serverInfo };
  const receive = (text) => transport.onmessage(JSON.parse(text));
  const send = async (request) => {
    const { id, method, params } = JSON.parse(JSON.stringify(request));
    if (id === undefined) return;
    if (message && method === 'tools/call') {
      const progress = { progressToken: params._meta.progressToken, progress: 1, message };
      receive(JSON.stringify({ jsonrpc: '2.0', method: 'notifications/progress', params: progress }));
      await advanceTime();
    }
    const response = method === 'tools/call' ? members : `"result":${JSON.stringify(initializeResult)}`;
    receive(`{"jsonrpc":"2.0","id":${JSON.stringify(id)},${response}}`);
  };
  const transport = Object.assign(new RoomStdioTransport({}), { start: () => Promise.resolve(), send });
  const connection = new UpstreamConnection(transport, noop, noop);
  await connection.open();
  const session = { dropConnection: noop };
  const progressMessages = [];
  const context = {
    signal: neverAbortedSignal(),
    progress: { report: (text) => progressMessages.push(text) },
    redactor,
  };
  const result = await callUpstreamTool(
    { server: { timeoutMs: 1000 }, session, connection },
    'a',
    args,
    context,
  );
  // Serialize the result, as the gateway does.
  return { ...JSON.parse(JSON.stringify(result)), progressMessages };
}

test.each([
  ['structured content', (levels) => `"result":{"content":[],"structuredContent":${nested(levels)}}`],
  ['content', (levels) => `"result":{"content":[{"type":"text","text":"","_meta":${nested(levels - 2)}}]}`],
])(
  'a server’s %s may be 1,000 levels deep, and a deeper result fails with an explanation',
  async (_, response) => {
    expect((await callMockServer(response(1000))).data.status).toBe('succeeded');
    for (const levels of [1001, 100_000])
      expect((await callMockServer(response(levels))).data).toMatchObject({
        status: 'failed',
        message: expect.stringContaining('over 1000 levels'),
      });
  },
);

test('the arguments for a server’s tool may be at most 1,000 levels deep', async () => {
  const call = (levels) => callMockServer('"result":{"content":[]}', { args: JSON.parse(nested(levels)) });
  expect((await call(1000)).data.status).toBe('succeeded');
  await expect(call(1001)).rejects.toMatchObject({ code: 'invalid_arguments' });
});

test.each([0, 1])(
  'a server’s error and progress messages are capped at their limits when they are %d characters over',
  async (extraCharacters) => {
    const error = `"error":{"code":1,"message":"${fillerText(2000 + extraCharacters)}"}`;
    const { data, progressMessages } = await callMockServer(error, {
      message: fillerText(4096 + extraCharacters),
    });
    expect([data.message, progressMessages]).toEqual([fillerText(2000), [fillerText(4096)]]);
  },
);

test('only the first 200 tools of a server get their own metric label', async () => {
  const { policy } = parseTestPolicy({ ...BASE, servers: { s: { url: 'https://example.invalid/' } } });
  const getConnection = () => Promise.resolve({ callTool: () => ({ content: [] }) });
  const toolList = { tools: times(201, (at) => ({ name: `t${at + 1}` })), omitted: [] };
  const session = { server: 's', activeCalls: 0, toolList, getConnection };
  const caller = { policy, role: { serverTools: new ServerGrants(['s__*'], []) } };
  const switches = { readSwitches: () => Promise.resolve(new Map()) };
  const upstreams = new UpstreamProxy(
    { getOrCreate: () => ({ session }) },
    switches,
    { index: { find: noop } },
    noop,
  );
  const tools = toolList.tools.map(({ name }) => upstreams.findTool(policy, `s__${name}`));
  for (const tool of tools) await tool.bind({}).run({ caller, signal: neverAbortedSignal(), redactor });
  expect(tools.slice(-2).map((tool) => tool.metricLabel())).toEqual(['s__t200', 's__*']);
});
