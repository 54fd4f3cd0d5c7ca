import { Client } from '@modelcontextprotocol/client';
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { createTempDirectory, useSharedGateway } from '../support/fixtures.js';
import { AGENT_CLIENTS, CLIENT_PATH, runClient } from './support/clients.js';
import { startScriptedModel } from './support/scripted-model.js';

const PNG =
  'iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==';
const LINES = Array.from({ length: 5000 }, (_, index) => `line ${index + 1} `.padEnd(38, '.') + ';\n');

const script = (text, settings) => ({ description: 'A test.', script: text, acceptRisk: true, ...settings });
const createPolicy = (include) => ({
  version: 1,
  include,
  sandboxes: { default: { warm: 0 } },
  tools: {
    slow: script('sleep 20', { wait: 0 }),
    noisy: script('seq 5000', { maxOutput: '2Ki' }),
    blocks: script(`echo '[{"type": "text", "text": "the first block"}]'`, { output: 'content' }),
    picture: script(`echo ${PNG} | base64 -d`, { output: 'image' }),
    progress: script(
      `for i in $(seq 1000); do printf '\\rframe %s of 1000 %40s' $i .; [ $i != 500 ] || printf '\\r\\033[Kwarning: midway\\n'; done`,
    ),
    failing: script('echo the only error >&2; exit 3'),
  },
  roles: { engineer: { tools: ['*'] } },
});
const CALLS = Object.entries({
  slow: {},
  noisy: {},
  blocks: {},
  progress: {},
  failing: {},
  workspace_read: { path: 'long.txt' },
  picture: {},
});

async function prepareRoom(gateway) {
  const room = await gateway.room();
  await room.write('long.txt', LINES.join(''));
  return {
    url: `${gateway.url}/rooms/${room.name}/mcp`,
    token: room.token,
    headers: { Authorization: `Bearer ${room.token}` },
  };
}

describe.each([
  ['the recommended settings', ['warroom:recommended']],
  ['the default settings', []],
])('with %s', (_, include) => {
  const gateway = useSharedGateway({ policy: createPolicy(include) });
  const isRecommended = include.length > 0;
  let room;
  beforeAll(async () => void (room = await prepareRoom(gateway)));

  describe.each(Object.keys(AGENT_CLIENTS))('%s gives the model', (client) => {
    let tools, received;
    beforeAll(async () => {
      const model = await startScriptedModel(CALLS);
      await runClient(AGENT_CLIENTS[client]({ ...room, model: model.url })).finally(model.close);
      expect(model.seen.results).toHaveLength(CALLS.length);
      tools = model.seen.tools;
      received = Object.fromEntries(
        CALLS.map(([name], index) => [name, JSON.stringify(model.seen.results[index])]),
      );
    });

    test('defaults and bounds', () => {
      const description = JSON.stringify(tools.find(({ name }) => name?.endsWith('workspace_read')));
      expect(description).toContain(`From 1 to 8388608. Default: ${isRecommended ? 8192 : 262144}.`);
    });

    test('the way to wait for a command, and to read the rest of its output', () => {
      expect(received.slow).toMatch(/Use operation_wait or operation_cancel with operationId op_\w+/);
      expect(received.noisy).toMatch(/operation_output gives more, with operationId op_\w+/);
    });

    test('the text of content blocks', () => expect(received.blocks).toContain('the first block'));

    test('the last frame of a progress bar, and a warning from its middle', () => {
      expect(received.progress.match(/frame \d+|warning: midway/g)).toEqual([
        'warning: midway',
        'frame 1000',
      ]);
    });

    if (!isRecommended) return;

    test('an error once', () => expect(received.failing.match(/the only error/g)).toHaveLength(1));

    test('a page of whole lines, uncut, with the way to continue', () => {
      expect(received.workspace_read.match(/line \d+ \.+;?/g)).toEqual(
        LINES.slice(0, 204).map((line) => line.trim()),
      );
      expect(received.workspace_read).toContain('Go on with offset 8160.');
    });

    // The other clients pass an image outside the tool's result, or only to models that they know can read one.
    if (['Codex', 'Claude Code'].includes(client))
      test('an image', () =>
        expect(received.picture).toMatch(/image\/png.*iVBORw0KGgo|iVBORw0KGgo.*image\/png/));
  });

  test('the MCP Inspector accepts every tool in strict mode', async () => {
    const flags = ['--header', `Authorization: Bearer ${room.token}`, '--method', 'tools/list', '--strict'];
    const { tools } = JSON.parse(await runClient({ argv: ['mcp-inspector', '--cli', room.url, ...flags] }));
    expect(tools).toHaveLength(16);
    expect(tools.filter(({ outputSchema }) => outputSchema)).toHaveLength(isRecommended ? 0 : 16);
  });

  test('mcp-remote passes arguments as models send them', async () => {
    const client = new Client({ name: 'test', version: '1' });
    onTestFinished(() => client.close());
    const args = [room.url, '--header', `Authorization: Bearer ${room.token}`];
    const env = { PATH: CLIENT_PATH, HOME: createTempDirectory() };
    await client.connect(new StdioClientTransport({ command: 'mcp-remote', args, env, stderr: 'ignore' }));
    const input = { path: 'long.txt', startLine: '2', endLine: '2', offset: null };
    expect((await client.callTool({ name: 'workspace_read', arguments: input })).content[0].text).toBe(
      LINES[1],
    );
  });
});
