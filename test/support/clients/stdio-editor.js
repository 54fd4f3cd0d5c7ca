import { Client } from '@modelcontextprotocol/client';
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio';
import { Client as LegacyClient } from '@modelcontextprotocol/sdk/client/index.js';
import { StdioClientTransport as LegacyTransport } from '@modelcontextprotocol/sdk/client/stdio.js';
import { onTestFinished } from 'vitest';
import { CLI } from '../../../scripts/setup/shell.js';
import { RoomClient } from './room-client.js';
import { createTempDirectory } from '../fixtures.js';

const CLIENT_INFO = { name: 'editor', version: '1' };

/** Starts a real `warroom stdio`, as an editor does. Returns a `RoomClient` that also has its `logs` and `pid`. */
export async function openEditor(workspace, flags = [], { era = 'legacy', env } = {}) {
  const launch = {
    command: process.execPath,
    args: [CLI, 'stdio', '--workspace', workspace, ...flags],
    env: { ...process.env, XDG_STATE_HOME: createTempDirectory(), ...env },
    stderr: 'pipe',
  };
  const isModern = era === 'modern';
  const client = isModern
    ? new Client(CLIENT_INFO, { versionNegotiation: { mode: { pin: '2026-07-28' } } })
    : new LegacyClient(CLIENT_INFO);
  const transport = new (isModern ? StdioClientTransport : LegacyTransport)(launch);
  const callTool = (params, callOptions) =>
    client.callTool(params, ...(isModern ? [] : [undefined]), { timeout: 170_000, ...callOptions });
  const editor = Object.assign(new RoomClient(undefined, { client, callTool }), { logs: '' });
  transport.stderr.on('data', (chunk) => (editor.logs += chunk));
  onTestFinished(() => client.close());
  await client.connect(transport).catch((cause) => Promise.reject(new Error(editor.logs, { cause })));
  return Object.assign(editor, { pid: transport.pid });
}
