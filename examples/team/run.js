// Three scripted agents share one room. A GitHub push arrives by webhook, the manager assigns it, the engineer fixes
// the code, and QA runs the quality gates. Run "npm start" once to set up, then "node examples/team/run.js".
import { createHmac, randomUUID } from 'node:crypto';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { withGateway } from '../gateway.js';

const secret = randomUUID();

/** Creates a token for the role, and connects an MCP client with it. */
async function connectAgent({ url, createAgent }, role) {
  const { token } = await createAgent({ role, room: 'shop' });
  const client = new Client({ name: role, version: '1' }, { versionNegotiation: { mode: 'auto' } });
  const requestInit = { headers: { authorization: `Bearer ${token}` } };
  await client.connect(new StreamableHTTPClientTransport(new URL(`${url}/mcp`), { requestInit }));
  // Calls a tool. If its operation is still running, waits for it to finish.
  const call = async (name, args = {}) => {
    // The policy has text-only results, which suit models. A program asks for structured ones.
    const request = { name, arguments: args, _meta: { 'warroom/structured': true } };
    const {
      structuredContent: result,
      content,
      isError,
    } = await client.callTool(request, { timeout: 170_000 });
    if (isError) throw new Error(`${role} ${name}: ${content[0].text}`);
    return result.status === 'running' ? call('operation_wait', { operationId: result.operationId }) : result;
  };
  let cursor = 0;
  // Reads the room's channel until a message of this type arrives.
  const waitFor = async (type) => {
    for (;;) {
      const page = await call('channel_read', { cursor, limit: 1, waitSeconds: 150 });
      cursor = page.cursor;
      if (page.messages.length === 0) throw new Error(`${role} timed out waiting for a "${type}" message.`);
      if (page.messages[0].type === type) return page.messages[0];
    }
  };
  return { call, waitFor };
}

async function runManager({ call, waitFor }) {
  const push = await waitFor('hook');
  const { roles } = await call('role_list', { capabilities: ['coding'] });
  await call('channel_post', { type: 'task', to: roles[0].name, text: `Please take this. ${push.text}` });
  await waitFor('verdict');
  await call('room_set_status', { status: 'done', progress: 100, message: 'Checked and committed.' });
}

async function runEngineer({ call, waitFor }) {
  await waitFor('task');
  await call('workspace_edit', { path: 'cart.py', edits: [{ oldText: 'max(', newText: 'sum(' }] });
  await call('git_add');
  await call('git_commit', { message: 'Add up the prices' });
  await call('channel_post', { type: 'done', to: 'qa', text: 'The total is now a sum.' });
}

async function runQa({ call, waitFor }) {
  await waitFor('done');
  const { verdict } = await call('room_run_gates');
  const { stdout } = await call('git_log', { count: 1 });
  await call('channel_post', { type: 'verdict', to: 'manager', text: `${verdict}: ${stdout.trim()}` });
}

/** Sends a signed push event to the webhook, as GitHub does. */
async function deliverPush(url) {
  const body = JSON.stringify({
    ref: 'refs/heads/main',
    head_commit: { message: 'Add a failing test of the total' },
  });
  const signature = `sha256=${createHmac('sha256', secret).update(body).digest('hex')}`;
  const response = await fetch(`${url}/hooks/github`, {
    method: 'POST',
    body,
    headers: { 'x-github-event': 'push', 'x-hub-signature-256': signature },
  });
  if (!response.ok) throw new Error(await response.text());
}

const TEST_SOURCE = `import unittest, cart
class Total(unittest.TestCase):
    def test_adds_up(self):
        self.assertEqual(cart.total([2, 3]), 5)
`;

const settings = { policy: new URL('policy', import.meta.url), env: { HOOK_SECRET: secret } };
await withGateway(settings, async (gateway) => {
  const manager = await connectAgent(gateway, 'manager');
  const engineer = await connectAgent(gateway, 'engineer');
  const qa = await connectAgent(gateway, 'qa');
  await engineer.call('git_init');
  await engineer.call('workspace_write', {
    path: 'cart.py',
    content: 'def total(prices):\n    return max(prices)\n',
  });
  await engineer.call('workspace_write', { path: 'test_cart.py', content: TEST_SOURCE });
  console.log(`Before: ${(await qa.call('room_run_gates')).verdict}`);

  await Promise.all([runManager(manager), runEngineer(engineer), runQa(qa), deliverPush(gateway.url)]);
  for (const { author, type, text } of (await manager.call('channel_read')).messages)
    console.log(`${author} (${type}): ${text}`);
});
