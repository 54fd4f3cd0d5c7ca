// For the redaction tests: a session that puts the same text into every field that a caller, a room or an upstream
// server controls.
import { json } from 'node:stream/consumers';
import { Vault } from '../../../src/secrets/vault.ts';
import { KeyRing } from '../../../src/secrets/key-ring.ts';
import { Store } from '../../../src/store/store.ts';
import { startTestGateway } from '../fixtures.js';
import { createDirectoryWith } from '../files.js';
import { SHELL, shellPolicy } from '../policy/shell-policy.js';
import { rpc, sendRawRequest } from '../clients/raw-http.js';
import { startUpstream } from '../servers/upstreams.js';

const WEBHOOK_KEY = 'key-of-the-hook';
const tool = (entry) => ({ description: 'A tool.', wait: '10m', ...entry });
const path = { type: 'path', required: true, mustExist: true };

/** Starts an MCP server that puts `state.text` into every field of its responses. */
function startEchoingServer(state) {
  const handlers = {
    initialize: () => ({
      result: {
        protocolVersion: '2025-06-18',
        capabilities: { tools: {} },
        serverInfo: { name: 's', version: '1' },
      },
    }),
    'tools/list': (text) => {
      const inputSchema = {
        type: 'object',
        properties: { [text]: { type: 'string', default: text } },
        required: [text],
      };
      const tools = ['say', 'fail', text].map((name) => ({
        name,
        title: text,
        description: text,
        inputSchema,
      }));
      return { result: { tools } };
    },
    say: (text) => {
      const content = [
        { type: 'text', text, annotations: { audience: ['assistant'] }, _meta: { [text]: text } },
        { type: 'resource', resource: { uri: `a:${text}`, mimeType: text, text } },
        { type: 'resource_link', uri: `a:${text}`, name: text, description: text },
      ];
      return { result: { content, structuredContent: { [text]: [text] } } };
    },
    fail: (text) => ({ error: { code: 1, message: text } }),
  };
  return startUpstream(
    async (request, response) => {
      const { id, method, params } = request.method === 'POST' ? await json(request) : {};
      if (id === undefined) return response.writeHead(request.method === 'POST' ? 202 : 405).end();
      const handler =
        handlers[method === 'tools/call' ? params.name : method] ?? (method === 'tools/call' && handlers.say);
      const body = handler ? handler(state.text) : { error: { code: -32601, message: 'no' } };
      response
        .writeHead(200, { 'content-type': 'application/json' })
        .end(JSON.stringify({ jsonrpc: '2.0', id, ...body }));
    },
    { address: '127.0.0.1' },
  );
}

function buildPolicyFiles(serverUrl, text) {
  const allTools = [
    '*',
    'room_*',
    'channel_*',
    'memory_*',
    'role_*',
    'command_*',
    'server_*',
    'user_*',
    'up__*',
  ];
  const policy = shellPolicy({
    sandbox: { network: { allow: ['nowhere.invalid'] } },
    tools: {
      sh: { ...SHELL, alerts: [{ pattern: '^!', level: 'error' }] },
      holder: { ...SHELL, env: { V: '${vault:a/0}' } },
      show: tool({ run: 'cat {{file}}', params: { file: path } }),
      later: tool({ steps: ['true', 'cat {{file}}'], params: { file: path } }),
      filed: tool({
        run: 'true',
        params: { name: { required: true } },
        output: { type: 'file', path: '{{name}}' },
      }),
      parsed: { ...SHELL, output: 'json' },
      blocks: { ...SHELL, output: 'content' },
      file: { ...SHELL, output: 'file' },
      gate: tool({ script: 'cat *.txt; false' }),
      take: tool({
        script: 'echo "$HOOK_QUERY $HOOK_HEADER_X_NOTE $(cat)" | tee /dev/stderr | wc -c; cat *.txt',
      }),
    },
    bundles: { more: { description: 'More.', tools: ['show'] } },
    prompts: { say: { text: '{{what}}', attach: ['note'], arguments: { what: { required: true } } } },
    resources: { note: { uri: 'c:note', text }, shown: { uri: 'a://{file}', tool: 'show' } },
    servers: { up: { url: serverUrl } },
    hooks: {
      in: {
        signature: 'bearer',
        secret: '{env:HOOK_KEY}',
        tenant: 'acme',
        room: 'hooked',
        role: 'engineer',
        tool: 'take',
      },
    },
    roles: {
      // This role is denied `holder`, so no secret is injected into its room and the gateway does all redaction.
      engineer: {
        prompt: text,
        tools: allTools,
        deny: ['holder'],
        prompts: ['*'],
        resources: ['*'],
        skill_refs: ['tips'],
        bundles: ['more'],
        quality_gates: ['gate'],
      },
      holder: { tools: ['holder'] },
    },
  });
  return {
    'policy.json': policy,
    'skills/tips/SKILL.md': `---\nname: tips\ndescription: Tips.\n---\n${text}\n`,
  };
}

/** Returns the tool calls to make, in order, as `[name, arguments]`. `$id` stands for the latest operation's id. */
function buildToolCalls(text) {
  const file = `${text}.txt`;
  const [head, tail] = [text.slice(0, 3), text.slice(3)];
  const printColored = `printf '!${head}\\033[0m${tail}\\n'`;
  const escaped = `\\u${text.charCodeAt(0).toString(16).padStart(4, '0')}${text.slice(1)}`;
  return [
    ['workspace_write', { path: file, content: `${text}\n` }],
    ['workspace_edit', { path: file, edits: [{ oldText: '\n', newText: ` ${text}\n` }] }],
    [
      'sh',
      {
        script: `ln -s ${file} link; cat ${file} >&2; ${printColored}; sleep 0.3; printf ${head}; sleep 0.2; echo ${tail}`,
      },
    ],
    ['operation_status', { operationId: '$id' }],
    ['operation_wait', { operationId: ['$id'] }],
    ['operation_cancel', { operationId: '$id' }],
    ['operation_output', { operationId: '$id' }],
    ['sh', { script: `wget -q http://${text}.invalid/ 2>&-` }],
    ['sh', { script: 'true', [text]: text }],
    ['show', { file: `no-${file}` }],
    ['show', { file: `../${'x'.repeat(77 - Math.floor(text.length / 2))}${file}` }],
    ['later', { file: `no-${file}` }],
    ['filed', { name: `no-${file}` }],
    ['parsed', { script: `printf %s '{"${escaped}": "${escaped}"}'` }],
    [
      'blocks',
      {
        script: `printf %s '[{"type": "resource", "resource": {"uri": "a:${escaped}", "text": "${escaped}"}}]'`,
      },
    ],
    ['file', { script: `cat ${file}` }],
    [text, {}],
    ['operation_status', {}],
    ['operation_status', { operationId: text }],
    ['workspace_read', { path: file }],
    ['workspace_read', { path: `no-${file}` }],
    ['workspace_list', {}],
    ['workspace_list', { path: file }],
    ['workspace_search', { pattern: head }],
    ['room_info', {}],
    ['room_run_gates', {}],
    ['room_set_status', { status: text, message: text }],
    ['channel_post', { text, to: text, type: text }],
    ['channel_post', { text }],
    ['channel_read', {}],
    ['memory_publish', { title: text, text: `word ${text}`, tags: [text] }],
    ['memory_search', { query: 'word' }],
    ['memory_delete', { title: text }],
    ['role_create', { name: 'made', tools: ['sh'], description: text, prompt: text, capabilities: [text] }],
    ['role_create', { name: text, tools: ['sh'] }],
    ['role_list', { capabilities: [] }],
    ['role_delete', { name: `no-${text}` }],
    ['command_set', { name: 'saved', tool: 'sh', description: text }],
    ['command_set', { name: 'fixed', tool: 'sh', arguments: { script: text } }],
    ['command_delete', { name: text }],
    ['user_set_prompt', { text }],
    ['get_prompt', { prompt_name: 'say', arguments: { what: text } }],
    ['skill_read', { skill: 'tips' }],
    ['skill_read', { skill: 'tips', path: text }],
    ['bundle_list', { bundle: text }],
    ['bundle_call', { tool: 'show', arguments: { file } }],
    ['up__say', { [text]: text }],
    [`up__${text}`, {}],
    ['up__fail', {}],
    ['server_list', {}],
    ['server_disable', { server: text }],
    ['server_enable', { server: 'up' }],
    ['workspace_write', { path: `old-${file}`, content: '' }],
    ['workspace_delete', { path: `old-${file}` }],
  ];
}

function buildOtherRequests(text) {
  const clientInfo = { name: 'test', version: '1' };
  return [
    rpc('initialize', { protocolVersion: '2025-11-25', capabilities: {}, clientInfo }),
    rpc('tools/list'),
    rpc('resources/list'),
    ...[
      `workspace:///${text}.txt`,
      `workspace:///no-${text}`,
      `a://${text}.txt`,
      `b:${text}`,
      'c:note',
      'skill://tips/SKILL.md',
    ].map((uri) => rpc('resources/read', { uri })),
    rpc('prompts/get', { name: 'say', arguments: { what: text } }),
    rpc('prompts/get', { name: 'role' }),
    rpc('prompts/get', { name: text }),
  ];
}

/** Starts a gateway for such sessions. Its policy's prompts, skills and resources contain `policyText`. */
export async function startRedactionGateway(policyText) {
  const state = {};
  const directory = createDirectoryWith(buildPolicyFiles((await startEchoingServer(state)).url, policyText));
  const gateway = await startTestGateway({
    flags: ['--policy', directory, '--log-level', 'debug'],
    env: { HOOK_KEY: WEBHOOK_KEY },
  });
  const adminToken = await gateway.adminToken();

  async function setSecrets(tenant, values) {
    const keyRing = new KeyRing(`${gateway.data}/vault-key`);
    keyRing.createIfMissing();
    const store = await Store.open(`${gateway.data}/warroom.db`);
    const vault = new Vault(store.secrets, keyRing);
    for (const [index, value] of values.entries()) await vault.set(tenant, `a/${index}`, value);
    await store.close();
  }

  /** Runs one session. Returns the tool `calls` that it made, and the `answers` as `[request name, messages]`. */
  async function run(tenant, text) {
    state.text = text;
    const token = await gateway.token({ tenant });
    const [calls, answers] = [[...buildToolCalls(text), ['room_close', {}]], []];
    const sendAndRecord = async (name, route, options) => {
      const { messages } = await sendRawRequest(gateway.url + route, { token, ...options });
      answers.push([name, messages]);
      return messages.at(-1);
    };
    const getAsOperator = (route) =>
      sendAndRecord(route, `/admin${route}`, { method: 'GET', token: adminToken });
    let id;
    for (const [name, template] of calls) {
      const args = JSON.parse(JSON.stringify(template).replace('$id', id));
      const body = rpc('tools/call', { name, arguments: args, _meta: { progressToken: 1 } });
      id =
        (await sendAndRecord(name, '/rooms/hooked/mcp', { body })).result?.structuredContent?.operationId ??
        id;
      if (name === 'operation_output')
        await getAsOperator(`/tenants/${tenant}/rooms/hooked/operations/${id}/output`);
    }
    for (const body of buildOtherRequests(text))
      await sendAndRecord(body.method, '/rooms/hooked/mcp', { body });
    await sendAndRecord('upload', `/rooms/hooked/files/old-${text}`, { method: 'PUT', body: text });
    await sendAndRecord('download', `/rooms/hooked/files/no-${text}`, { method: 'GET' });
    for (const route of ['operations', 'channel', 'entries'])
      await getAsOperator(`/tenants/${tenant}/rooms/hooked/${route}`);
    for (const route of ['overview', 'roles']) await getAsOperator(`/${route}?tenant=${tenant}`);
    return { calls, answers };
  }

  const deliver = (text) =>
    fetch(`${gateway.url}/hooks/in?${text}`, {
      method: 'POST',
      body: text,
      headers: { authorization: `Bearer ${WEBHOOK_KEY}`, 'x-note': text },
    });
  return { gateway, setSecrets, run, deliver };
}
