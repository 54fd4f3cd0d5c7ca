import { expect, onTestFinished, test } from 'vitest';
import { toListedName } from '../../src/policy/roles/server-grants.ts';
import { startTestGateway } from '../support/fixtures.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { defineTool, startScriptedServer } from '../support/servers/scripted-mcp-server.js';

test('both client versions get a faulty server’s usable tools, and server_list explains the rest', async () => {
  const withType = (type) => ({ type: 'object', properties: { count: { type } } });
  const server = await startScriptedServer({
    tools: [
      null,
      defineTool('empty', {}),
      defineTool('files.read', withType('int')),
      defineTool('files.delete'),
      defineTool('widget', withType('Widget')),
    ],
  });
  onTestFinished(server.stop);
  const roles = { engineer: { tools: ['server_*', 'names__*'], deny: ['names__*.delete'] } };
  const gateway = await startTestGateway({
    policy: shellPolicy({ servers: { names: { url: server.url } }, roles }),
  });
  const listedName = toListedName('names__files.read');

  for (const room of [await gateway.room(), await gateway.room({ era: 'legacy' })]) {
    for (const name of ['names__files.read', listedName])
      expect((await room.callTool({ name })).content[0].text).toBe('ran files.read');
    for (const name of ['names__files.delete', toListedName('names__files.delete')])
      await expect(room.call(name)).rejects.toThrow('Unknown tool');
    const { tools } = await room.client.listTools();
    expect(tools.filter(({ name }) => name.startsWith('names__'))).toMatchObject([
      { name: 'names__empty', inputSchema: { type: 'object' } },
      { name: listedName, inputSchema: withType('integer') },
    ]);

    const reason = 'Its inputSchema at properties/count has an unknown type: Widget.';
    const { content, structuredContent } = await room.callTool({ name: 'server_list' });
    expect(content[0].text).toContain(`Left out names__widget: ${reason}`);
    expect(structuredContent.servers[0].omitted).toEqual([
      { reason: 'The entry is not an object.' },
      { name: 'names__widget', reason },
    ]);
  }
});
