// Exercises a gateway until its store has every kind of row. When a release stores a new kind of row, add it here.
import { sendRawRequest } from '../clients/raw-http.js';
import { SHELL, shellPolicy } from '../policy/shell-policy.js';
import { sendFixtureRequest, deliverWebhook, runGatewayCli } from './requests.js';
import { waitUntil } from '../wait-until.js';

const WEBHOOK_SECRET = 'test-hook-secret';

const buildWebhook = (tool) => ({
  signature: 'bearer',
  secret: '${vault:test/hook}',
  tenant: 'acme',
  room: 'inbox',
  role: 'engineer',
  tool,
});
const RELAY = { description: 'Print the delivery.', script: 'echo "$HOOK_HEADER_X_EVENT $(cat)"' };

export const POLICY = shellPolicy({
  sandbox: { network: { allow: ['127.0.0.1'] } },
  tools: {
    // The output is reversed, because the secret itself would be redacted.
    unseal: { description: 'Use a secret.', script: 'echo "$KEY" | rev', env: { KEY: '${vault:test/key}' } },
    report: { ...SHELL, output: 'json', alerts: [{ pattern: 'slow' }], hints: [{ hint: 'Try again.' }] },
    relay: RELAY,
    // This tool's webhook delivery stays pending until the secret is set.
    relay_later: { ...RELAY, env: { KEY: '${vault:test/later}' } },
  },
  servers: { docs: { run: 'false' }, tracker: { run: 'false', enabled: false } },
  hooks: { done: buildWebhook('relay'), waiting: buildWebhook('relay_later') },
  roles: {
    engineer: {
      prompt: 'Write code.',
      tools: ['*', 'room_*', 'channel_*', 'memory_*', 'role_*', 'command_*', 'server_*', 'user_*'],
    },
  },
});

const CALLS = [
  ['channel_post', { text: 'Prüfe 日本語 and "quotes".\nA second line.', to: 'qa', type: 'task' }],
  ['room_set_status', { status: 'review', progress: 62.5, message: 'Ready for review.' }],
  [
    'memory_publish',
    { title: 'Deploying', text: 'Deployments go through docs/ship.md.', tags: ['ops', 'ci'] },
  ],
  ['memory_publish', { title: 'Naming', text: 'Branches are named for their topic.' }],
  [
    'role_create',
    {
      name: 'auditor',
      tools: ['sh', 'workspace_read'],
      description: 'Reads.',
      prompt: 'Check every figure.',
      capabilities: ['audit'],
      readOnly: true,
    },
  ],
  ['command_set', { name: 'greet', tool: 'sh', arguments: { script: 'echo hello' }, description: 'Greets.' }],
  ['user_set_prompt', { text: 'Answer in one sentence.' }],
  ['server_disable', { server: 'docs' }],
  ['server_enable', { server: 'tracker' }],
];

function issueTokens(gateway) {
  const issueAgentToken = (role, subject, rooms) =>
    runGatewayCli(gateway, [
      'token',
      '--tenant',
      'acme',
      '--role',
      role,
      '--subject',
      subject,
      '--room',
      rooms,
    ]);
  return {
    agent: issueAgentToken('engineer', 'agent', '*'),
    apiOnly: issueAgentToken('engineer', 'agent', 'api'),
    auditor: issueAgentToken('auditor', 'audit-bot', 'api'),
    revokedToken: issueAgentToken('engineer', 'agent', 'api'),
    revokedSubject: issueAgentToken('engineer', 'former', 'api'),
    operator: runGatewayCli(gateway, ['token', '--admin', '--tenant', '*']),
  };
}

/** Runs operations that end in different ways, and returns their ids. */
async function finishOperations(gateway, room) {
  const cancelled = await room.start('sleep 600');
  const results = [
    await room.call('operation_cancel', { operationId: cancelled }),
    await room.sh(String.raw`printf 'caf\303\251 \000\377'; echo warning >&2`),
    await room.sh('echo broken >&2; exit 3'),
    await room.call('report', { script: `echo '{"passed": 3}'; echo slow test >&2` }),
    await room.call('report', { script: 'exit 1' }),
    await room.sh(`wget -qO- ${gateway.url}/healthz`),
  ];
  return results.map(({ operationId }) => operationId);
}

/**
 * Runs the scenario, and leaves one operation running. Returns the tokens, and the ids of the `finished` and
 * `unfinished` operations.
 */
export async function fillStore(gateway, store) {
  const waitForRow = (fromClause) =>
    waitUntil(fromClause, async () => (await store.rows(`select 1 from ${fromClause}`)).length > 0);
  for (const [name, value] of Object.entries({ 'test/key': 'test-vault-value', 'test/hook': WEBHOOK_SECRET }))
    runGatewayCli(gateway, ['secret', 'set', name, value, '--tenant', 'acme'], store.flags);
  const tokens = issueTokens(gateway);

  const room = await gateway.room({ name: 'api' });
  const finished = await finishOperations(gateway, room);
  for (const [tool, args] of CALLS) {
    const result = await room.call(tool, args);
    if (result.status !== 'succeeded') throw new Error(`${tool}: ${JSON.stringify(result)}`);
  }
  await room.call('workspace_read', { path: '../outside' });

  for (const [kind, value] of Object.entries({ token: tokens.revokedToken, subject: 'former' }))
    await sendRawRequest(`${gateway.url}/admin/revocations`, {
      token: tokens.operator,
      body: { tenant: 'acme', kind, value },
    });
  await sendFixtureRequest(gateway, tokens, { as: 'revokedToken', get: '/rooms' });

  await deliverWebhook(gateway, 'done', WEBHOOK_SECRET, 'first');
  await waitForRow('deliveries where request is null');
  await deliverWebhook(gateway, 'waiting', WEBHOOK_SECRET, 'second');
  await waitForRow('deliveries where attempts > 0');

  // Create an orphaned workspace: one that the store has no record of, as after restoring an old backup.
  const Labels = { 'warroom.instance': gateway.instance };
  await gateway.docker.createVolume({ Name: `warroom-${gateway.instance}-0123456789abcdef`, Labels });
  await waitForRow('loose_workspaces');

  const unfinished = await (
    await gateway.room({ name: 'build' })
  ).start('head -c 131072 /dev/zero; sleep 600');
  await waitForRow(`output_chunks where operation = '${unfinished}'`);
  await waitForRow('audit where detail like \'%"connection"%\'');
  return { tokens, hookSecret: WEBHOOK_SECRET, finished, unfinished };
}

/** Returns the requests that read back what `fillStore` has stored. Those that change the store come last. */
export function buildReadRequests({ finished }, lastAuditId) {
  const buildOutputRequests = (operationId) =>
    ['stdout', 'stderr'].map((stream) => ({
      tool: 'operation_output',
      params: { operationId, stream, encoding: 'base64' },
    }));
  const perRunFields = ['operationId', 'startedAt', 'durationMs'];
  return [
    { as: 'apiOnly', get: '/rooms', omit: ['state'] },
    { as: 'operator', get: `/admin/audit?before=${lastAuditId + 1}`, omit: ['after'] },
    { as: 'operator', get: '/admin/revocations' },
    { as: 'revokedToken', get: '/rooms', omit: ['message'] },
    { as: 'revokedSubject', get: '/rooms', omit: ['message'] },
    ...finished.flatMap((operationId) => [
      { tool: 'operation_status', params: { operationId } },
      ...buildOutputRequests(operationId),
    ]),
    { tool: 'channel_read' },
    { tool: 'memory_search', params: { query: 'deployment' } },
    { tool: 'memory_search', params: { query: 'branch' } },
    { tool: 'role_list', params: { capabilities: ['audit'] } },
    { tool: 'server_list', omit: ['health', 'trouble'] },
    { tool: 'greet', omit: perRunFields },
    { tool: 'unseal', omit: perRunFields },
    {
      as: 'auditor',
      tool: 'sh',
      params: { script: 'touch file 2>&- || echo read-only' },
      omit: perRunFields,
    },
    { tool: 'channel_post', params: { text: 'The ids go on.' } },
  ];
}
