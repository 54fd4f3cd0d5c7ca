import { decodeProtectedHeader, exportJWK, generateKeyPair } from 'jose';
import Provider from 'oidc-provider';
import { expect, test } from 'vitest';
import { connect } from '../support/clients/room-client.js';
import { startTestGateway } from '../support/fixtures.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { PING, sendRawRequest } from '../support/clients/raw-http.js';
import { startUpstream } from '../support/servers/upstreams.js';

const [ROOMS, ADMIN] = ['urn:warroom:rooms', 'urn:warroom:admin'];
const CLIENT = { client_id: 'bot', client_secret: 'its-secret' };

const generateKey = async (kid) => ({
  ...(await exportJWK((await generateKeyPair('RS256', { extractable: true })).privateKey)),
  kid,
});

/** Returns the request handler of an OIDC provider that signs with the first key, and publishes all the keys. */
function createProvider(issuer, keys) {
  const resourceIndicators = {
    getResourceServerInfo: (_, audience) => ({ audience, scope: '', accessTokenFormat: 'jwt' }),
  };
  return new Provider(issuer, {
    jwks: { keys },
    clients: [
      {
        ...CLIENT,
        grant_types: ['client_credentials'],
        redirect_uris: [],
        response_types: [],
        token_endpoint_auth_method: 'client_secret_post',
      },
    ],
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators,
    },
    ttl: { ClientCredentials: 3600 },
    extraTokenClaims: () => ({ org: { id: 'acme' }, role: 'engineer', rooms: ['api'], tenants: ['acme'] }),
  }).callback();
}

test('tokens from a real OIDC provider work for agents and operators, including across key rotations', async () => {
  const [first, second] = [await generateKey('first'), await generateKey('second')];
  const { url: issuer } = await startUpstream((...exchange) => provider(...exchange), {
    address: '127.0.0.1',
  });
  let provider = createProvider(issuer, [first]);
  const requestToken = async (resource) => {
    const body = new URLSearchParams({ ...CLIENT, grant_type: 'client_credentials', resource });
    return (await (await fetch(`${issuer}/token`, { method: 'POST', body })).json()).access_token;
  };
  const flags = [
    '--issuer',
    issuer,
    '--audience',
    ROOMS,
    '--admin-audience',
    ADMIN,
    '--tenant-claim',
    'org.id',
  ];
  const { url } = await startTestGateway({ policy: shellPolicy(), flags });
  const pingAsAgent = async (token) => (await sendRawRequest(`${url}/mcp`, { token, body: PING })).status;
  const pingAsOperator = async (token) =>
    (await fetch(`${url}/admin/me`, { headers: { authorization: `Bearer ${token}` } })).status;

  const [agent, operator, unused, withdrawn] = await Promise.all(
    [ROOMS, ADMIN, ROOMS, ROOMS].map(requestToken),
  );
  const { client, callTool } = await connect(`${url}/mcp`, agent);
  expect((await callTool({ name: 'sh', arguments: { script: 'echo in' } })).structuredContent.stdout).toBe(
    'in\n',
  );
  await client.close();
  expect([await pingAsAgent(operator), await pingAsOperator(agent), await pingAsOperator(operator)]).toEqual([
    401, 401, 200,
  ]);

  provider = createProvider(issuer, [second, first]);
  const rotated = await requestToken(ROOMS);
  expect([decodeProtectedHeader(rotated).kid, await pingAsAgent(rotated), await pingAsAgent(unused)]).toEqual(
    ['second', 200, 200],
  );
  provider = createProvider(issuer, [await generateKey('third'), second]);
  expect([await pingAsAgent(await requestToken(ROOMS)), await pingAsAgent(withdrawn)]).toEqual([200, 401]);
});
