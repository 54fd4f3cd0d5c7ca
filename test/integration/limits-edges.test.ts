import { once } from 'node:events';
import { request } from 'node:http';
import { expect, test } from 'vitest';
import { MIB, useSharedGateway } from '../support/fixtures.js';
import { startWarroom } from '../support/gateway/gateway.js';
import { shellPolicy } from '../support/policy/shell-policy.js';

const SECRET = 'a-secret-of-the-hook-for-this-test';
const gateway = useSharedGateway({
  policy: shellPolicy({
    tools: {
      ignore: { description: 'x', run: 'true' },
      choose: {
        description: 'x',
        run: 'echo no',
        variants: [{ when: { file: 'f', contains: '!' }, run: 'echo yes' }],
      },
    },
    hooks: {
      h: {
        signature: 'bearer',
        secret: SECRET,
        tenant: 'acme',
        room: 'lab',
        role: 'engineer',
        tool: 'ignore',
      },
    },
  }),
});
const openSharedRoom = () => gateway.room({ name: 'lab' });

/** Returns a room with a file `f` of `length` bytes, whose last byte is `!`. */
async function createRoomWithFile(length) {
  const room = await openSharedRoom();
  expect((await room.http('PUT', '/files/f', { body: '!'.padStart(length, 'x') })).ok).toBe(true);
  return room;
}

async function edit(length, newText) {
  const room = await createRoomWithFile(length);
  return (
    (await room.call('workspace_edit', { path: 'f', edits: [{ oldText: '!', newText }] })).code ?? 'done'
  );
}

const search = async (length) =>
  (await (await createRoomWithFile(length)).call('workspace_search', { path: 'f', pattern: '!' })).matches;

async function ping(length) {
  const body = '{"jsonrpc":"2.0","id":1,"method":"ping"}'.padEnd(length);
  const headers = { 'content-type': 'application/json', accept: 'application/json, text/event-stream' };
  return (await (await openSharedRoom()).http('POST', '/mcp', { body, headers })).status;
}

async function deliver(length) {
  const headers = { authorization: `Bearer ${SECRET}` };
  return (await fetch(`${gateway.url}/hooks/h`, { method: 'POST', headers, body: Buffer.alloc(length) }))
    .status;
}

async function fetchAdminStatus(route, headers) {
  const authorization = `Bearer ${await gateway.adminToken()}`;
  return (await fetch(`${gateway.url}/admin/${route}`, { headers: { authorization, ...headers } })).status;
}

async function fetchRoomWithNameLength(length) {
  const headers = { authorization: `Bearer ${await gateway.token({ rooms: ['*'] })}` };
  return (await fetch(`${gateway.url}/rooms/${'r'.repeat(length)}`, { headers })).status;
}

async function countSkippedBytes(length) {
  const room = await openSharedRoom();
  const { operationId } = await room.sh(`head -c ${length} /dev/zero`);
  return (await room.call('operation_output', { operationId, offset: 32 * MIB, maxBytes: 1024 }))
    .skippedBytes;
}

async function setSecret(length) {
  const { child, finished } = startWarroom([
    'secret',
    'set',
    'a/b',
    '--tenant',
    'acme',
    '--data',
    gateway.data,
  ]);
  child.stdin.end('x'.repeat(length));
  const { code, stderr } = await finished;
  return code === 0 ? 'done' : stderr;
}

test.each([
  ['an MCP request', 8 * MIB, ping, 200, 413],
  ['a file before an edit', 8 * MIB, (n) => edit(n, ''), 'done', 'invalid_arguments'],
  ['a file after an edit', 8 * MIB, (n) => edit(n - 2, '€'), 'done', 'invalid_arguments'],
  ['a searched file', 4 * MIB, async (n) => (await search(n)).length, 1, 0],
  [
    'a matching line in a search result',
    400,
    async (n) => (await search(n))[0].text.length === n,
    true,
    false,
  ],
  [
    'the part of a file that a variant reads',
    MIB,
    async (n) => (await (await createRoomWithFile(n)).call('choose')).stdout,
    'yes\n',
    'no\n',
  ],
  ['stored output', 32 * MIB + 256 * 1024, countSkippedBytes, 0, 1],
  ['a room’s name', 63, fetchRoomWithNameLength, 200, 403],
  ['an audit log filter', 1024, (n) => fetchAdminStatus(`audit?text=${'x'.repeat(n)}`), 200, 400],
  ['a webhook delivery', 5 * MIB, deliver, 202, 413],
  ['a secret', 64 * 1024, setSecret, 'done', expect.stringContaining('64 KiB')],
])('%s is limited to exactly %d bytes', async (_, limit, attempt, atLimit, pastLimit) => {
  expect([await attempt(limit), await attempt(limit + 1)]).toEqual([atLimit, pastLimit]);
});

test('operation_status lists the last 50 finished operations', async () => {
  const room = await gateway.room();
  for (let index = 0; index < 50; index++) await room.call('ignore');
  const countListed = async () => (await room.call('operation_status')).operations.length;
  expect(await countListed()).toBe(50);
  await room.call('ignore');
  expect(await countListed()).toBe(50);
});

test('32 webhook deliveries can upload at the same time, and the next gets 429', async () => {
  const headers = { authorization: `Bearer ${SECRET}`, expect: '100-continue', 'content-length': 1 };
  // "100 Continue" shows that the gateway has started to handle the delivery, and is waiting for its body.
  const startDelivery = async () => {
    const sent = request(`${gateway.url}/hooks/h`, { method: 'POST', headers, agent: false });
    const status = once(sent, 'response').then(([response]) => response.resume().statusCode);
    await once(sent, 'continue');
    return () => (sent.end('x'), status);
  };
  const finishers = await Promise.all(Array.from({ length: 32 }, startDelivery));
  expect(await (await startDelivery())()).toBe(429);
  const statuses = await Promise.all(finishers.map((finish) => finish()));
  expect(statuses.filter((status) => status >= 300)).toEqual([]);
});

test('a request’s headers are limited to about 16 KiB', async () => {
  const requestWithPadding = (length) => fetchAdminStatus('me', { padding: 'x'.repeat(length) });
  // The token and the other headers count too.
  expect([await requestWithPadding(15 * 1024), await requestWithPadding(16 * 1024)]).toEqual([200, 431]);
});
