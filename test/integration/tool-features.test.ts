import { describe, expect, test } from 'vitest';
import { useSharedGateway } from '../support/fixtures.js';
import { startWarroom, runWarroom } from '../support/gateway/gateway.js';
import { SHELL, shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const defineTool = (more) => ({ description: 'A tool.', wait: '10m', ...more });
const PNG = Buffer.from('89504e470d0a1a0a00ff', 'hex');
const PRINT_PNG = "printf '\\211PNG\\r\\n\\032\\n\\0\\377'";
const script = { script: { required: true } };

const gateway = useSharedGateway({
  policy: shellPolicy({
    guidance: { slow: 'Go on meanwhile.' },
    tools: {
      steps: defineTool({
        steps: ['mkdir -p made', { run: 'sh -c {{script}}', cwd: 'made' }, 'echo last'],
        params: script,
        guidance: 'slow',
      }),
      slow_steps: defineTool({
        steps: [
          { script: 'sleep 601 & echo first' },
          { script: `echo started; ${untilFile('go')}` },
          'echo last',
        ],
        wait: 0,
      }),
      missing_step: defineTool({ steps: ['echo first', 'no-such-program'] }),
      install: defineTool({
        variants: [
          { when: ['a.lock', 'b.lock'], run: 'echo locked' },
          { when: { file: 'project.toml', contains: '[poetry]' }, steps: ['echo one', 'echo {{name}}'] },
        ],
        params: { name: { default: 'x' } },
      }),
      hinted: {
        ...SHELL,
        hints: [
          { pattern: '^no module', hint: 'Install it.' },
          { pattern: 'never', hint: 'Not this.' },
        ],
      },
      from_file: defineTool({
        script: 'echo "$ARG_BODY"; wc -c < "$ARG_BODY"',
        params: { body: { file: '.txt' } },
      }),
      picture: defineTool({ script: PRINT_PNG, output: 'image' }),
      late_picture: defineTool({ script: PRINT_PNG, output: 'image', wait: 0 }),
      sound: defineTool({ script: 'printf x', output: { type: 'audio', mimeType: 'audio/wav' } }),
      report: { ...SHELL, output: { type: 'file', path: 'out.csv' } },
      json: { ...SHELL, output: 'json', maxOutput: 256 },
      lint: { ...SHELL, output: { type: 'json', path: 'report.json' } },
      blocks: { ...SHELL, output: 'content' },
      page: defineTool({
        script: 'sleep 0.2; head -c "$ARG_BYTES" "$ARG_PATH"',
        params: { path: { type: 'path' }, bytes: { type: 'integer', enum: [2, 256, 257] } },
        maxOutput: 256,
        wait: 0,
      }),
      rare_one: defineTool({ run: 'echo one', params: { word: {} } }),
      rare_two: defineTool({ run: 'echo two' }),
    },
    bundles: { rare: { description: 'Seldom needed.', tools: ['rare_*'] } },
    prompts: {
      review: {
        description: 'Review code.',
        text: 'Review {{path}}.',
        arguments: { path: { required: true } },
      },
      private: { text: 'Hidden.' },
    },
    resources: {
      'style.md': { text: '# Style' },
      other: { text: 'x', uri: 'docs://other' },
      page: { tool: 'page', uri: 'page://{bytes}/{+path}' },
      picture: { tool: 'picture', uri: 'made://picture' },
      endless: { tool: 'sh', uri: 'made://endless', arguments: { script: 'touch began; sleep 999' } },
    },
    roles: {
      lean: {
        tools: ['sh'],
        bundles: ['rare'],
        deny: ['rare_two'],
        prompts: ['review'],
        resources: ['style.md'],
      },
      reader: { tools: ['page', 'picture', 'sh'], resources: ['page', 'picture'] },
      waiter: { tools: ['*'], resources: ['endless'] },
      all: { tools: [], prompts: ['*'], resources: ['*'] },
    },
  }),
});

describe('steps', () => {
  test('run in order as one operation, and stop at the first failure', async () => {
    const room = await gateway.room();
    expect(await room.call('steps', { script: 'pwd' })).toMatchObject({
      status: 'succeeded',
      stdout: '/workspace/made\nlast\n',
    });
    expect(await room.call('steps', { script: 'exit 3' })).toMatchObject({
      status: 'failed',
      exitCode: 3,
      step: 2,
      stdout: '',
    });
    expect(await room.call('missing_step')).toMatchObject({
      status: 'failed',
      stdout: 'first\n',
      message: expect.stringContaining('no-such-program'),
    });
    await expect
      .poll(() => gateway.audit('--tool', 'missing_step'))
      .toMatchObject([{ furtherArgv: [['no-such-program']] }]);
  });

  test('are stopped by a cancellation, together with processes that earlier steps left running', async () => {
    const room = await gateway.room();
    const { operationId } = await room.call('slow_steps');
    await room.untilOutput(operationId, 'started');
    expect(await room.call('operation_cancel', { operationId })).toMatchObject({
      status: 'cancelled',
      stdout: 'first\nstarted\n',
    });
    expect(await room.out('ps')).not.toContain('601');
  });
});

test('a tool’s guidance is appended to its description', async () => {
  const { tools } = await (await gateway.room()).client.listTools();
  expect(tools.find(({ name }) => name === 'steps').description).toBe('A tool.\n\nGo on meanwhile.');
});

test('the workspace’s files select a variant, and the audit log records the one that ran', async () => {
  const room = await gateway.room();
  await room.write('project.toml', '[other]');
  expect(await room.call('install')).toMatchObject({
    status: 'refused',
    message: expect.stringContaining('a.lock, b.lock, project.toml'),
  });
  await room.write('project.toml', 'x\n[poetry]');
  expect((await room.call('install')).stdout).toBe('one\nx\n');
  await room.write('b.lock');
  expect((await room.call('install', { name: 'y' })).stdout).toBe('locked y\n');
  await expect
    .poll(() => gateway.audit('--tool', 'install', '-n', '1'))
    .toMatchObject([{ argv: ['echo', 'locked', 'y'] }]);
});

test('a hint is added only to a failure whose output matches its pattern', async () => {
  const room = await gateway.room();
  const failed = await room.callTool({
    name: 'hinted',
    arguments: { script: 'echo x; echo no module >&2; false' },
  });
  expect([failed.structuredContent.hints, failed.content[0].text]).toEqual([
    ['Install it.'],
    expect.stringContaining('[hint] Install it.'),
  ]);
  for (const other of ['echo no module', 'false'])
    expect((await room.call('hinted', { script: other })).hints).toBeUndefined();
});

test('a file parameter is written to a temporary file, which is deleted afterwards, and is not audited', async () => {
  const room = await gateway.room();
  const [path, size] = (await room.call('from_file', { body: 'é\0'.repeat(400_000) })).stdout.split('\n');
  expect([path, size]).toEqual([expect.stringMatching(/^\/tmp\/.*\/body.txt$/), '1200000']);
  expect(await room.out('ls /tmp')).toBe('');
  await expect.poll(async () => (await gateway.audit('--tool', 'from_file'))[0]?.arguments).toEqual({});
});

describe.each(['legacy', 'modern'])('with a %s client', (era) => {
  test('a command can return an image or audio, also through a later operation_wait or operation_status', async () => {
    const room = await gateway.room({ era });
    await room.client.listTools();
    const callForContentBlock = async (name, args = {}) =>
      (await room.callTool({ name, arguments: args })).content[1];
    const image = { type: 'image', mimeType: 'image/png', data: PNG.toString('base64') };
    expect(await callForContentBlock('picture')).toEqual(image);
    const { operationId, stdout } = await room.call('late_picture');
    expect([stdout, await callForContentBlock('operation_wait', { operationId })]).toEqual(['', image]);
    await expect.poll(() => gateway.audit('--room', room.name, '--tool', 'late_picture')).toHaveLength(1);
    expect(await callForContentBlock('operation_status', { operationId })).toEqual(image);
    expect(await callForContentBlock('sound')).toEqual({
      type: 'audio',
      mimeType: 'audio/wav',
      data: 'eA==',
    });
  });

  test('a command can return a file, and fails if the file is missing or outside the workspace', async () => {
    const room = await gateway.room({ era });
    await room.client.listTools();
    expect(await room.call('report', { script: 'echo log' })).toMatchObject({
      status: 'failed',
      stderr: 'log\n',
      message: expect.stringContaining('out.csv'),
    });
    expect(await room.call('report', { script: 'ln -s /etc/passwd out.csv' })).toMatchObject({
      status: 'failed',
    });
    const { content } = await room.callTool({
      name: 'report',
      arguments: { script: 'rm out.csv; echo log; echo a,b > out.csv' },
    });
    expect(content[1]).toMatchObject({ resource: { mimeType: 'text/csv', text: 'a,b\n' } });
  });

  test('JSON output is parsed in full despite maxOutput, and invalid JSON is reported', async () => {
    const room = await gateway.room({ era });
    await room.client.listTools();
    expect((await room.call('json', { script: 'echo "[$(seq -s, 500)]"; false' })).json).toHaveLength(500);
    expect((await room.call('lint', { script: 'echo [1] > report.json; sleep 0.1; false' })).json).toEqual([
      1,
    ]);
    expect(await room.call('lint', { script: 'false' })).not.toHaveProperty('json');
    expect(await room.call('json', { script: 'echo {' })).toMatchObject({
      stdout: '{\n',
      message: expect.stringContaining('not JSON'),
    });
  });

  test('a bundle’s tools are not listed, but can be found and called on demand', async () => {
    const room = await gateway.room({ era, role: 'lean' });
    const listed = (await room.client.listTools()).tools.map(({ name }) => name);
    expect(listed.filter((name) => /rare|bundle/.test(name))).toEqual(['bundle_list', 'bundle_call']);
    expect((await room.call('bundle_list')).bundles).toEqual([
      { name: 'rare', description: 'Seldom needed.', tools: ['rare_one'] },
    ]);
    expect((await room.call('bundle_list', { query: 'ONE' })).tools).toMatchObject([
      { inputSchema: { properties: { word: {} } } },
    ]);
    expect(await room.call('bundle_call', { tool: 'rare_one', arguments: { word: 'w' } })).toMatchObject({
      tool: 'rare_one',
      stdout: 'one w\n',
    });
    for (const name of ['rare_two', 'steps', 'bundle_call'])
      expect(await room.call('bundle_call', { tool: name })).toMatchObject({ code: 'not_found' });
  });

  test('a role gets only the prompts that it is granted', async () => {
    const { client, ...room } = await gateway.room({ era, role: 'lean' });
    expect((await client.listPrompts()).prompts).toEqual([
      { name: 'review', description: 'Review code.', arguments: [{ name: 'path', required: true }] },
    ]);
    expect(
      (await client.getPrompt({ name: 'review', arguments: { path: 'a' } })).messages[0].content.text,
    ).toBe('Review a.');
    for (const name of ['review', 'private'])
      await expect(client.getPrompt({ name })).rejects.toMatchObject({ code: -32602 });
    const getPromptByTool = (prompt_name) =>
      room.callTool({ name: 'get_prompt', arguments: { prompt_name } });
    expect([
      (await getPromptByTool('review')).content[0].text,
      (await getPromptByTool('private')).isError,
    ]).toEqual(['Review {{path}}.', true]);
    expect((await (await gateway.room({ era })).client.listPrompts()).prompts).toEqual([]);
  });

  test('a role gets only the resources that it is granted', async () => {
    const { client } = await gateway.room({ era, role: 'lean' });
    const { resources } = await client.listResources();
    expect(resources).toMatchObject([{ name: 'style.md', mimeType: 'text/markdown' }]);
    expect((await client.readResource(resources[0])).contents[0].text).toBe('# Style');
    await expect(client.readResource({ uri: 'docs://other' })).rejects.toThrow('not found');
  });
});

describe('warroom call', () => {
  async function buildRoomFlags() {
    const { token, name } = await gateway.room({ name: 'cli' });
    return ['--url', gateway.url, '--token', token, '--room', name];
  }

  test('writes an image to stdout as raw bytes', async () => {
    const { child, finished } = startWarroom(['call', 'late_picture', ...(await buildRoomFlags())]);
    child.stdout.setEncoding('hex');
    expect(await finished).toMatchObject({ code: 0, stdout: PNG.toString('hex') });
  });

  test('writes hints to stderr', async () => {
    const args = '{"script": "echo no module; false"}';
    const { stderr } = await runWarroom(['call', 'hinted', '--args', args, ...(await buildRoomFlags())]);
    expect(stderr).toContain('hint: Install it.');
  });

  test('writes the text of content blocks to stdout', async () => {
    const blocks = [
      { type: 'text', text: 'First.' },
      { type: 'resource', resource: { uri: 'a:b', text: 'second' } },
    ];
    const args = JSON.stringify({ script: `echo '${JSON.stringify(blocks)}'` });
    const { stdout } = await runWarroom(['call', 'blocks', '--args', args, ...(await buildRoomFlags())]);
    expect(stdout).toBe('First.\nsecond');
  });
});

test('a command can return several content blocks, and an invalid block is reported', async () => {
  const room = await gateway.room();
  const blocks = [
    { type: 'image', mimeType: 'image/png', data: PNG.toString('base64') },
    { type: 'resource', resource: { uri: 'file:///a.csv', text: 'a,b' } },
  ];
  const printBlocks = (value) =>
    room.callTool({ name: 'blocks', arguments: { script: `echo '${JSON.stringify(value)}'` } });
  expect((await printBlocks(blocks)).content.slice(1)).toEqual(blocks);
  expect((await printBlocks([{ type: 'video' }])).content).toMatchObject([
    { text: expect.stringContaining('at 0.type') },
  ]);
});

test.for(['modern', 'legacy'])(
  '%s: command resources are listed, and their arguments can be completed',
  async (era) => {
    const { client } = await gateway.room({ era, role: 'reader' });
    expect((await client.listResources()).resources).toEqual([{ uri: 'made://picture', name: 'picture' }]);
    expect((await client.listResourceTemplates()).resourceTemplates).toEqual([
      { uriTemplate: 'page://{bytes}/{+path}', name: 'page' },
    ]);
    const ref = { type: 'ref/resource', uri: 'page://{bytes}/{+path}' };
    expect(
      (await client.complete({ ref, argument: { name: 'bytes', value: '25' } })).completion.values,
    ).toEqual(['256', '257']);
  },
);

test.for(['modern', 'legacy'])('%s: reading a command resource calls that command', async (era) => {
  const room = await gateway.room({ era, role: 'reader' });
  const read = async (uri) => (await room.client.readResource({ uri })).contents;
  await room.out('mkdir a; seq 500 > "a/b c"');
  expect(await read('page://2/a/b%20c')).toEqual([
    { uri: 'page://2/a/b%20c', mimeType: 'text/plain', text: '1\n' },
  ]);
  expect(await read('made://picture')).toEqual([
    { uri: 'made://picture', mimeType: 'image/png', blob: PNG.toString('base64') },
  ]);
  expect((await read('page://256/a/b%20c'))[0].text).toHaveLength(256);
  await expect(read('page://257/a/b%20c')).rejects.toThrow('maxOutput');
  await expect(read('page://2/missing')).rejects.toThrow('No such file');
  await expect(read('page://2/..%2Fetc%2Fpasswd')).rejects.toMatchObject({
    code: -32602,
    data: { code: 'path_not_allowed' },
  });
  await expect.poll(() => gateway.audit('--room', room.name, '--tool', 'page')).toHaveLength(5);
  const withoutTool = await gateway.room({ era, role: 'all' });
  await expect(withoutTool.client.readResource({ uri: 'made://picture' })).rejects.toThrow('not found');
});

test.for(['modern', 'legacy'])('%s: cancelling the read of a resource stops its command', async (era) => {
  const room = await gateway.room({ era, role: 'waiter' });
  const cancel = new AbortController();
  const read = room.client
    .readResource({ uri: 'made://endless' }, { signal: cancel.signal, timeout: 600_000 })
    .catch(String);
  await expect.poll(() => room.read('began')).toBe('');
  cancel.abort();
  await read;
  await expect
    .poll(async () => (await room.call('operation_status')).operations)
    .toMatchObject([{ status: 'cancelled' }]);
});
