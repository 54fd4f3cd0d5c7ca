// Baseline C: a minimal MCP server on the same SDK that runs a command. It has no authentication, policy, audit log
// or sandbox.
import { execFile } from 'node:child_process';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import { toNodeHandler } from '@modelcontextprotocol/node';
import { createMcpHandler, McpServer } from '@modelcontextprotocol/server';
import { z } from 'zod';

const inputSchema = z.object({ text: z.string() });
const execFileAsync = promisify(execFile);

const handler = createMcpHandler(() => {
  const server = new McpServer({ name: 'plain', version: '1' });
  server.registerTool('echo', { inputSchema }, async ({ text }) => ({
    content: [{ type: 'text', text: (await execFileAsync('echo', [text])).stdout }],
  }));
  return server;
});

const server = createServer({ keepAliveTimeout: 75_000 }, toNodeHandler(handler));
server.listen(0, '127.0.0.1', () => process.send(`http://127.0.0.1:${server.address().port}/mcp`));
process.on('disconnect', () => process.exit());
