import { Ajv2020 } from 'ajv/dist/2020.js';
import { describe, expect, test } from 'vitest';
import { connect } from '../support/clients/room-client.js';
import { useSharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy } from '../support/policy/shell-policy.js';
import { PING, rpc, sendRawRequest } from '../support/clients/raw-http.js';

const gateway = useSharedGateway({
  policy: shellPolicy({
    tools: {
      greet: {
        description: 'Greet.',
        run: 'echo {{name}}',
        params: { name: { required: true, max: 9 } },
        annotations: { readOnlyHint: true },
      },
      workspace_search: { ...SHELL, description: 'The policy’s own.' },
    },
    roles: { greeter: { tools: ['greet'] }, careful: { tools: ['*'], deny: ['s*', 'workspace_delete'] } },
  }),
  flags: [
    '--body-limit',
    '64Ki',
    '--allowed-origins',
    'https://app.example',
    '--public-url',
    'https://gateway.example/mcp',
  ],
});
const post = async (options) =>
  sendRawRequest(`${gateway.url}/rooms/shared/mcp`, { token: await gateway.token(), body: PING, ...options });
const greet = (name, id) => rpc('tools/call', { name: 'greet', arguments: { name } }, id);

test.each(['2025-03-26', '2025-06-18', '2025-11-25'])(
  'revision %s is negotiated, and runs a call',
  async (protocolVersion) => {
    const opened = await post({
      body: rpc('initialize', { protocolVersion, capabilities: {}, clientInfo: { name: 'x', version: '1' } }),
    });
    expect(opened.json.result).toMatchObject({ protocolVersion, serverInfo: { name: 'warroom' } });
    const headers = {
      'mcp-protocol-version': protocolVersion,
      'mcp-session-id': opened.headers['mcp-session-id'],
    };
    expect((await post({ headers, body: greet('you') })).json.result.structuredContent.stdout).toBe('you\n');
  },
);

test('each call in a batch succeeds or fails independently', async () => {
  const { messages } = await post({
    body: [greet('one', 1), greet('far too long', 2), rpc('tools/call', { name: 'none' }, 3)],
  });
  expect(messages.sort((a, b) => a.id - b.id)).toMatchObject([
    { result: { structuredContent: { stdout: 'one\n' } } },
    { result: { isError: true, structuredContent: { status: 'refused', code: 'invalid_arguments' } } },
    { error: { code: -32602 } },
  ]);
});

// The gateway answers ordinary tool calls itself. A call with an unknown parameter goes through the MCP SDK instead.
describe.each(['2025-06-18', '2026-07-28'])('on %s, the fast path for tool calls', (version) => {
  const envelope = {
    'io.modelcontextprotocol/protocolVersion': version,
    'io.modelcontextprotocol/clientCapabilities': { extensions: { 'io.modelcontextprotocol/tasks': {} } },
  };
  const VARYING_FIELDS = [
    'operationId',
    'taskId',
    'durationMs',
    'startedAt',
    'createdAt',
    'lastUpdatedAt',
    'ttlMs',
    'statusMessage',
  ];
  const callTool = (name, args, params, headers) =>
    post({
      headers: {
        'mcp-protocol-version': version,
        'mcp-method': 'tools/call',
        'mcp-name': name,
        ...headers,
      },
      body: rpc(
        'tools/call',
        { name, arguments: args, ...(version > '2026' && { _meta: envelope }), ...params },
        'an id',
      ),
    });
  const dropVaryingFields = ({ status, json }) =>
    JSON.parse(
      JSON.stringify({ status, json }, (key, value) =>
        VARYING_FIELDS.includes(key) ? undefined : value,
      ).replace(/op_\w+/g, ''),
    );

  test.each([
    ['greet', { name: 'you' }],
    ['greet', {}],
    ['none', {}],
    ['start', { script: 'true' }],
  ])('returns the same response as the SDK for %s with %j', async (name, args) => {
    const fastPathResponse = dropVaryingFields(await callTool(name, args));
    expect(fastPathResponse).toEqual(dropVaryingFields(await callTool(name, args, { unusual: true })));
    expect(fastPathResponse).toMatchObject({ status: 200, json: { id: 'an id' } });
  });

  test('does not run a call with a wrong header or malformed arguments', async () => {
    const wrongHeader = version > '2026' ? { 'mcp-name': 'sh' } : { 'mcp-protocol-version': '1999-01-01' };
    for (const response of [
      await callTool('greet', { name: 'you' }, {}, wrongHeader),
      await callTool('greet', ['you']),
    ]) {
      expect(response.json).toEqual({
        jsonrpc: '2.0',
        id: expect.toBeOneOf(['an id', null]),
        error: expect.any(Object),
      });
    }
  });
});

describe.each(['legacy', 'modern'])('a %s client', (era) => {
  test('is shown only its role’s tools, with exact schemas', async () => {
    const { tools } = await (await gateway.room({ era, role: 'greeter' })).client.listTools();
    expect(tools.map(({ name }) => name)).toEqual([
      'greet',
      'operation_status',
      'operation_wait',
      'operation_cancel',
      'operation_output',
    ]);
    expect(tools[0].annotations).toEqual({ readOnlyHint: true });
    expect(tools[0].inputSchema).toEqual({
      type: 'object',
      properties: { name: { type: 'string', maxLength: 9, description: 'At most 9 characters.' } },
      required: ['name'],
      additionalProperties: false,
    });
  });

  test('gets the same error for a tool that is denied as for one that does not exist', async () => {
    const room = await gateway.room({ era, role: 'careful' });
    const errors = await Promise.all(
      ['sh', 'xy'].map((name) =>
        room.call(name).catch(({ code, message }) => [code, message.replace(name, '')]),
      ),
    );
    expect(errors[0]).toEqual([-32602, expect.stringContaining('Unknown tool')]);
    expect(errors[1]).toEqual(errors[0]);
  });

  test('reaches the only room of its token at /mcp', async () => {
    const { client, callTool } = await connect(
      `${gateway.url}/mcp`,
      await gateway.token({ rooms: ['only'] }),
      era,
    );
    expect((await callTool({ name: 'room_info' })).structuredContent).toMatchObject({
      room: 'only',
      state: 'new',
    });
    await client.close();
  });
});

test('every tool’s schemas are valid, and its output schema covers a refusal', async () => {
  const room = await gateway.room();
  const { tools } = await room.client.listTools();
  expect(tools).toHaveLength(17);
  for (const { name, inputSchema, outputSchema } of tools) {
    const ajv = new Ajv2020({ allowUnionTypes: true });
    expect(ajv.validate(inputSchema, { nonsense: 1 })).toBe(false);
    const refusal = await room.call(name, { nonsense: 1 });
    expect(refusal).toMatchObject({
      code: 'invalid_arguments',
      message: expect.stringContaining('"nonsense"'),
    });
    expect(ajv.validate(outputSchema, refusal)).toBe(true);
  }
});

test('a policy tool overrides the built-in tool with the same name', async () => {
  const room = await gateway.room({ name: 'shared' });
  expect((await room.call('workspace_search', { script: 'echo mine' })).stdout).toBe('mine\n');
});

test.each([
  [{ host: 'attacker.example' }, 403],
  [{ host: 'gateway.example' }, 200],
  [{ host: 'localhost:1' }, 200],
  [{ origin: 'https://attacker.example' }, 403],
  [{ origin: 'null' }, 403],
  [{ origin: 'https://app.example' }, 200],
  [{ 'content-type': 'text/plain' }, 415],
])('a request with %j gets %i', async (headers, status) => {
  expect((await post({ headers })).status).toBe(status);
});

test('a CORS preflight from an allowed origin succeeds without a token', async () => {
  const headers = {
    origin: 'https://app.example',
    'access-control-request-method': 'POST',
    'access-control-request-headers': 'authorization',
  };
  const response = await post({ method: 'OPTIONS', token: undefined, body: undefined, headers });
  expect(response).toMatchObject({
    status: 204,
    headers: { 'access-control-allow-origin': 'https://app.example' },
  });
});

test('a body over the limit is refused, even without a Content-Length', async () => {
  const body = rpc('ping', { padding: 'x'.repeat(65 * 1024) });
  for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
    expect(await post({ body, headers })).toMatchObject({
      status: 413,
      json: { message: expect.stringContaining('64 KiB') },
    });
  }
});

test('malformed requests get errors that say what is wrong', async () => {
  expect(await post({ body: '{"jsonrpc":' })).toMatchObject({
    status: 400,
    json: { error: { code: -32700 } },
  });
  expect((await post({ body: '' })).status).toBe(400);
  expect(await post({ method: 'DELETE', body: undefined })).toMatchObject({
    status: 405,
    headers: { allow: 'GET, POST' },
  });
  expect(await post({ path: '/rooms/%E0/mcp' })).toMatchObject({
    status: 400,
    json: { error: 'bad_request' },
  });
});

test('health and readiness checks need no token, and accept any Host header', async () => {
  const get = (path) =>
    sendRawRequest(gateway.url + path, { method: 'GET', headers: { host: 'probe.example' } });
  expect((await get('/healthz')).status).toBe(200);
  expect(await get('/readyz')).toMatchObject({
    status: 200,
    json: { checks: { policy: true, store: true, engine: true } },
  });
});

test('the OAuth resource metadata names the origin of --public-url', async () => {
  const { json } = await sendRawRequest(`${gateway.url}/.well-known/oauth-protected-resource`, {
    method: 'GET',
  });
  expect(json.resource).toBe('https://gateway.example');
});
