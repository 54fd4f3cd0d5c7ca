import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { BUILT_IN_TOOL_NAMES } from '../../src/policy/built-in-tools.ts';
import { buildPolicyJsonSchema } from '../../src/policy/schema/json-schema.ts';
import { resolvePackageFile } from '../../src/package.ts';
import { createTempDirectory, useSharedGateway } from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { SHELL } from '../support/policy/shell-policy.js';

const gateway = useSharedGateway({
  policy: {
    version: 1,
    include: [resolvePackageFile('policies/starter.yaml')],
    toolDefaults: { workspace_list: { recursive: true } },
    tools: {
      sh: { ...SHELL, maxOutput: '2Ki' },
      blocks: { ...SHELL, output: 'content' },
      bundled: SHELL,
    },
    bundles: { more: { description: 'More.', tools: ['bundled'] } },
    roles: { all: { tools: ['*', ...BUILT_IN_TOOL_NAMES], bundles: ['more'] } },
  },
});
let room, tools;
const findTool = (name) => tools.find((tool) => tool.name === name);
beforeAll(async () => {
  room = await gateway.room({ role: 'all' });
  tools = (await room.client.listTools()).tools;
  await room.out('git init -q; seq 20000 > long.txt; mkdir -p a/b; echo text > 说明.md');
});

describe('text-only results', () => {
  test.each(['modern', 'legacy'])(
    'have no structured content for a %s client, unless it asks',
    async (era) => {
      const agent = await gateway.room({ name: room.name, role: 'all', era });
      const result = await agent.callTool({ name: 'sh', arguments: { script: 'echo hi' } });
      expect([result.content, result.structuredContent]).toEqual([
        [{ type: 'text', text: 'hi\n' }],
        undefined,
      ]);
      expect((await agent.sh('echo hi')).stdout).toBe('hi\n');
      expect((await agent.client.listTools()).tools.filter((tool) => tool.outputSchema)).toEqual([]);
    },
  );
});

test('structured content has the advice and the text blocks', async () => {
  const { notes, operationId } = await room.sh('seq 5000');
  expect(notes).toEqual([`operation_output gives more, with operationId ${operationId}.`]);
  expect((await room.call('operation_output', { operationId })).notes).toEqual([
    '23893 bytes. Go on with offset 8192.',
  ]);
  const blocks = [
    { type: 'text', text: 'one' },
    { type: 'image', mimeType: 'image/png', data: 'AAAA' },
  ];
  expect((await room.call('blocks', { script: `echo '${JSON.stringify(blocks)}'` })).blocks).toEqual([
    blocks[0],
    { type: 'image', mimeType: 'image/png', bytes: 3, note: expect.any(String) },
  ]);
});

describe('toolDefaults', () => {
  test('apply to an argument that is missing or null, and to no other', async () => {
    const read = (args) => room.call('workspace_read', { path: 'long.txt', ...args });
    expect(await read({ maxBytes: null })).toMatchObject({
      nextOffset: 8188,
      content: expect.stringMatching(/\n$/),
    });
    expect((await read({ maxBytes: 5, wholeLines: false })).content).toBe('1\n2\n3');
  });

  test('replace the recommended entry, and do not affect the HTTP routes', async () => {
    expect((await room.call('workspace_list', { path: 'a/..' })).entries.map(({ name }) => name)).toContain(
      'b',
    );
    expect(findTool('workspace_list').inputSchema.properties.limit.default).toBe(500);
    expect(await (await room.http('GET', '/files/long.txt')).text()).toHaveLength(108_894);
  });

  test('accept exactly the values that the tools accept', () => {
    const withoutText = ({ type, minimum, maximum, enum: choices }) => ({ type, minimum, maximum, choices });
    const sections = Object.entries(buildPolicyJsonSchema().properties.toolDefaults.anyOf[0].properties);
    expect(sections).toHaveLength(7);
    for (const [tool, { anyOf }] of sections)
      for (const [name, schema] of Object.entries(anyOf[0].properties))
        expect(withoutText(schema), `${tool}.${name}`).toEqual(
          withoutText(findTool(tool).inputSchema.properties[name]),
        );
  });
});

describe('input schemas', () => {
  const listSchemas = (schema) => [
    schema,
    ...[
      ...Object.values(schema.properties ?? {}),
      ...(schema.anyOf ?? []),
      ...[schema.items ?? []].flat(),
    ].flatMap(listSchemas),
  ];

  test('use only keywords that OpenAI, Gemini and Bedrock accept', () => {
    const portable =
      `type description properties required additionalProperties items enum default anyOf pattern
      minimum maximum minLength maxLength minItems maxItems`.split(/\s+/);
    expect(tools.map(({ name }) => name)).toEqual(expect.arrayContaining([...BUILT_IN_TOOL_NAMES]));
    for (const { name, inputSchema } of tools) {
      expect([name, inputSchema.type]).toEqual([expect.stringMatching(/^[A-Za-z][\w-]{0,63}$/), 'object']);
      for (const schema of listSchemas(inputSchema)) {
        expect(
          Object.keys(schema).filter((key) => !portable.includes(key)),
          name,
        ).toEqual([]);
        if (schema.anyOf) expect(Object.keys(schema), name).toEqual(['anyOf']);
        else expect(schema.type, name).toBeTypeOf('string');
        if (schema.type === 'array') expect(schema.items, name).toBeDefined();
      }
    }
  });

  test('repeat defaults and bounds in descriptions', () => {
    expect(findTool('workspace_read').inputSchema.properties.maxBytes.description).toBe(
      'The size of a page. From 1 to 8388608. Default: 8192.',
    );
    expect(findTool('git_log').inputSchema.properties.count.description).toBe('From 1 to 200. Default: 20.');
  });
});

test('converted arguments work, and are checked like any others', async () => {
  expect((await room.call('git_add', { paths: '["说明.md"]' })).status).toBe('succeeded');
  expect((await room.call('git_status')).stdout).toContain('A  说明.md');
  expect((await room.call('git_diff', { staged: 'true', revision: null })).stdout).toContain('+++ b/说明.md');
  expect((await room.call('git_add', { paths: '["../etc"]' })).code).toBe('path_not_allowed');
  expect((await room.call('git_log', { count: '201' })).message).toBe('"count" must be at most 200.');
  const edits = '[{"insertAtLine": "1", "oldText": null, "newText": "first"}]';
  await room.call('workspace_edit', { path: '说明.md', edits });
  expect(await room.read('说明.md')).toBe('first\ntext\n');
  const { operationId } = await room.call('bundle_call', { tool: 'bundled', arguments: '{"script": true}' });
  expect(
    (await room.call('operation_status', { operationId: JSON.stringify([operationId]) })).operations,
  ).toMatchObject([{ status: 'succeeded' }]);
});

test('a result shows the last frame, while operation_output and the CLI give every byte', async () => {
  const script = "printf '1%%\\r50%%\\r100%%\\n'";
  const { stdout, redrawn, operationId } = await room.sh(script);
  expect([stdout, redrawn]).toEqual(['100%\n', true]);
  expect((await room.output(operationId)).bytes.toString()).toBe('1%\r50%\r100%\n');
  const env = { WARROOM_URL: gateway.url, WARROOM_TOKEN: room.token };
  expect((await runWarroom(['call', 'sh', '--args', JSON.stringify({ script })], { env })).stdout).toBe(
    '1%\r50%\r100%\n',
  );
});

test('search shows the part of a long line that has the match', async () => {
  await room.write('app.min.js', `short Needle\n${'说'.repeat(3000)}needle${'明'.repeat(3000)}\n`);
  expect((await room.call('search', { pattern: 'needle', glob: '*.js', ignoreCase: true })).stdout).toMatch(
    /^\.\/app\.min\.js:1:short Needle\n\.\/app\.min\.js:2:\[…\] 说{40,50}needle明{70,90} \[…\]\n$/,
  );
  expect((await room.call('search', { pattern: 'short', path: 'app.min.js' })).stdout).toBe(
    '1:short Needle\n',
  );
  expect((await room.call('search', { pattern: 'absent$(id)' })).exitCode).toBe(1);
  expect(await room.call('search', { pattern: '(' })).toMatchObject({
    exitCode: 2,
    stderr: expect.stringContaining('regex'),
  });
});

test('check notes a wait that clients cut short, and still passes with --strict', async () => {
  const file = join(createTempDirectory(), 'policy.yaml');
  const tool = (wait) => ({ description: 'x', run: 'ls', wait, timeout: '5m' });
  writeFileSync(
    file,
    JSON.stringify({
      version: 1,
      tools: { a: tool('59s'), b: tool('2m') },
      roles: { all: { tools: ['*'] } },
    }),
  );
  const { code, stderr } = await runWarroom(['check', '--strict', file]);
  expect([code, stderr]).toEqual([
    0,
    expect.stringMatching(/^[^\n]*: note: tools\.b\.wait: Some clients cancel[^\n]*\n$/),
  ]);
});
