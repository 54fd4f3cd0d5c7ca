import { chmodSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { BUSYBOX } from '../support/engines/docker.js';
import { openEditor } from '../support/clients/stdio-editor.js';
import { createDirectoryWith, writeFiles } from '../support/files.js';
import { REFERENCED_FILES, IMPORT_SAMPLES, SHOW_SCRIPT } from '../support/policy/import-samples.js';
import { runWarroom } from '../support/gateway/gateway.js';

test.for(Object.keys(IMPORT_SAMPLES))(
  'a configuration file of %s is detected, passes check, and runs the same argv',
  async (format) => {
    const { file, config, flags = [], calls, notes } = IMPORT_SAMPLES[format];
    const project = createDirectoryWith({
      ...REFERENCED_FILES,
      show: SHOW_SCRIPT,
      [file]: file.endsWith('.json') ? config : stringify(config),
    });
    chmodSync(join(project, 'show'), 0o755);
    const imported = await runWarroom(['import', join(project, file), '--image', BUSYBOX, ...flags]);
    expect(imported).toMatchObject({
      code: 0,
      stdout: expect.stringContaining(`# Imported from ${format}.`),
    });
    const comments = imported.stdout.match(/^ *#.*/gm).join('\n');
    for (const note of notes)
      expect([imported.stderr, comments]).toEqual(Array(2).fill(expect.stringContaining(note)));

    const env = { KEY: 's e' };
    const policy = join(createDirectoryWith({ 'policy.yaml': imported.stdout }), 'policy.yaml');
    expect(await runWarroom(['check', policy], { env })).toMatchObject({ code: 0 });
    const editor = await openEditor(project, ['--policy', policy], { env });
    for (const [tool, args, stdout] of calls)
      expect(await editor.call(tool, args)).toMatchObject({ status: 'succeeded', stdout });
    expect(existsSync(join(project, 'pwned'))).toBe(false);
    expect((await editor.client.listTools()).tools.map(({ name }) => name)).not.toContain('workspace_write');
  },
);

test('a tool that cannot be imported is reported, and the other tools are still imported', async () => {
  const actions = [
    { name: 'two words', description: 'x', command: 'true' },
    { name: 'unclosed', description: 'x', command: 'echo "' },
    { name: 'odd\n  evil: 1', description: 'x' },
    {
      name: 'outside',
      description: 'x',
      command: 'cat $P',
      parameters: [{ name: 'P', type: 'project_file_path', default: '/etc' }],
    },
  ];
  const { code, stdout, stderr } = await runWarroom([
    'import',
    join(createDirectoryWith({ 'a.yaml': { actions } }), 'a.yaml'),
  ]);
  expect([code, stdout.match(/^ {2}\w+(?=:\n {4}description)/gm)]).toEqual([0, ['  two_words']]);
  for (const name of ['unclosed', 'odd evil: 1', 'outside'])
    expect(stderr).toContain(`${name}: Not imported`);
});

test('a directory of Ahma files becomes one policy, with shared guidance and steps that refer to other files', async () => {
  const directory = createDirectoryWith({
    'tool_guidance.json': { guidance_blocks: { slow: 'Go on meanwhile.' } },
    'a.json': {
      name: 'a',
      description: 'x',
      command: 'true',
      guidance_key: 'slow',
      subcommand: [{ name: 'default' }],
    },
    'b.json': {
      name: 'b',
      description: 'x',
      command: 'sequence',
      sequence: [{ tool: 'a', subcommand: 'default', args: { n: 1 } }],
    },
  });
  const { stdout } = await runWarroom(['import', directory]);
  expect(stdout).toContain('slow: Go on meanwhile.');
  const explained = await runWarroom([
    'explain',
    'b',
    '--role',
    'default',
    '--policy',
    writeFiles(directory, { 'policy.yaml': stdout }),
  ]);
  expect(JSON.parse(explained.stdout).argv).toEqual(['true', '--n', '1']);
});

test.for([
  ['- a', [], 1, 'mapping of keys'],
  ['a: 1', [], 1, '--from'],
  ['version: 1', [], 1, 'policy already'],
  ['a: 1', ['--from', 'HooksMCP'], 1, 'holds nothing'],
  ['a: 1', ['--from', 'other'], 2, 'takes one of'],
  ['tools: [{ name: a, subcommand: a }]', [], 1, '--program'],
])('the file %j with the flags %j is refused with a reason', async ([text, flags, code, message]) => {
  const result = await runWarroom(['import', join(createDirectoryWith({ file: text }), 'file'), ...flags]);
  expect(result).toEqual({ code, stdout: '', stderr: expect.stringContaining(message) });
});

test.for([
  [
    'mcp-servers',
    {
      mcpServers: {
        files: { command: 'serve', args: ['${workspaceFolder}'], env: { KEY: '${KEY}' } },
        far: { type: 'sse', url: 'https://example.com/sse', disabled: true },
      },
    },
  ],
  [
    'ostwin',
    {
      mcp: {
        files: {
          type: 'local',
          command: ['serve', '/workspace'],
          environment: { KEY: '{env:KEY}', PATH: '{env:PATH}' },
        },
        far: { type: 'sse', url: 'https://example.com/sse', enabled: false },
      },
    },
  ],
])('the servers of %s are imported and granted', async ([format, config]) => {
  const directory = createDirectoryWith({ 'servers.json': config });
  const { stdout } = await runWarroom(['import', join(directory, 'servers.json')]);
  expect(stdout).toContain(`# Imported from ${format}.`);
  const { servers, roles } = parse(stdout);
  expect(servers).toEqual({
    files: { run: ['serve', '/workspace'], env: { KEY: '{env:KEY}' } },
    far: { url: 'https://example.com/sse', transport: 'sse', enabled: false },
  });
  expect(roles.default.tools).toEqual(expect.arrayContaining(['files__*', 'far__*']));
  expect(
    await runWarroom(['check', writeFiles(directory, { 'policy.yaml': stdout })], { env: { KEY: 'k' } }),
  ).toMatchObject({ code: 0 });
});

test('Octomind’s roles keep their prompts, and get only the tools that both they and the server allow', async () => {
  const toml = `version = 1
[[roles]]
name = "dev"
system = "Work in {{CWD}}."
mcp = { server_refs = ["code", "filesystem", "unmatched"], allowed_tools = ["code:view*", "filesystem:*"] }
[[roles]]
name = "chat"
[[mcp.servers]]
name = "code"
type = "stdio"
command = "serve"
env = { KEY = "{{ENV:KEY}}" }
timeout_seconds = 30
tools = ["view_file", "edit"]
[[mcp.servers]]
name = "unmatched"
type = "http"
url = "https://example.com/mcp"
[[mcp.servers]]
name = "filesystem"
type = "builtin"`;
  const { roles, servers } = parse(
    (await runWarroom(['import', join(createDirectoryWith({ 'config.toml': toml }), 'config.toml')])).stdout,
  );
  expect(roles).toEqual({
    dev: { tools: ['code__view_file', 'workspace_*'], prompt: 'Work in /workspace.' },
    chat: { tools: [] },
  });
  expect(servers.code).toEqual({ run: ['serve'], env: { KEY: '{env:KEY}' }, timeout: '30s' });
});
