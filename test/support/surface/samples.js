// Collects facts from real calls, because no schema declares nested result fields, HTTP responses or labels.
import { sendRawRequest } from '../clients/raw-http.js';
import { waitUntil } from '../wait-until.js';
import { describeValue } from './schemas.js';

const CALLS = [
  ['workspace_write', { path: 'a.txt', content: 'hello\n' }],
  ['workspace_list', {}],
  ['workspace_search', { pattern: 'hello' }],
  ['sh', { script: 'cat a.txt' }],
  ['operation_status', {}],
  ['room_run_gates', {}],
  ['room_info', {}],
  ['room_set_status', { status: 'working', progress: 50, message: 'Half done.' }],
  ['channel_post', { text: 'Hello.', to: 'qa' }],
  ['channel_read', {}],
  ['memory_publish', { title: 'Greeting', text: 'Hello.', tags: ['words'] }],
  ['memory_search', { query: 'hello' }],
  ['role_list', {}],
  ['server_list', {}],
  ['bundle_list', { bundle: 'more' }],
];

const ROOM = '/admin/tenants/samples/rooms/sample';
const ROUTES = [
  '/healthz',
  '/readyz',
  '/.well-known/oauth-protected-resource',
  '/rooms',
  '/no-such-route',
  '/admin/me',
  '/admin/overview',
  '/admin/audit',
  '/admin/roles',
  '/admin/revocations',
  `${ROOM}/operations`,
  `${ROOM}/operations/:id/output`,
  `${ROOM}/channel`,
];

export async function collectSampleFacts(gateway) {
  const room = await gateway.room({ tenant: 'samples', name: 'sample', role: 'sampler' });
  const facts = [];
  for (const [tool, args] of CALLS) {
    const result = await room.call(tool, args);
    if (result.status !== 'succeeded') throw new Error(`${tool}: ${JSON.stringify(result)}`);
    facts.push(...describeValue(`tool ${tool === 'sh' ? '(command)' : tool} result`, result));
  }

  const operationId = await room.start('sleep 600');
  const operator = await gateway.token({ aud: 'warroom-admin', tenants: ['*'] });
  const get = async (route) => {
    const token = route.startsWith('/admin') ? operator : room.token;
    return (await sendRawRequest(gateway.url + route.replace(':id', operationId), { method: 'GET', token }))
      .json;
  };
  const body = { tenant: 'samples', kind: 'subject', value: 'former' };
  await sendRawRequest(`${gateway.url}/admin/revocations`, { token: operator, body });
  await waitUntil('the audit log', async () => (await get('/admin/audit?tool=(revoke)')).records.length > 0);
  for (const route of ROUTES) facts.push(...describeValue(`response ${route} body`, await get(route)));
  if ((await fetch(`${gateway.url}/console/`)).ok) facts.push('route public /console/ GET: exists');

  const { Config } = await (await room.container()).inspect();
  const { Labels } = await gateway.docker.getVolume((await gateway.volumes())[0]).inspect();
  return [
    // The overview includes a room's resource usage only if its container responds quickly, so leave it out.
    ...facts.filter((fact) => !fact.includes('.used: ')),
    ...Object.keys(Config.Labels).map((label) => `label container ${label}: exists`),
    ...Object.keys(Labels).map((label) => `label volume ${label}: exists`),
  ];
}
