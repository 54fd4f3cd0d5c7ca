import { decodeProtectedHeader, exportJWK, generateKeyPair } from 'jose';
import Provider from 'oidc-provider';
import { expect, test } from 'vitest';
import { connect } from '../support/clients.js';
import { ownGateway } from '../support/fixtures.js';
import { shellPolicy } from '../support/policies.js';
import { PING, send } from '../support/raw.js';
import { upstream } from '../support/upstreams.js';

const [ROOMS, ADMIN] = ['urn:warroom:rooms', 'urn:warroom:admin'];
const CLIENT = { client_id: 'bot', client_secret: 'its-secret' };

const newKey = async (kid) => ({
  ...(await exportJWK((await generateKeyPair('RS256', { extractable: true })).privateKey)),
  kid,
});

/** Returns the request handler of an OIDC provider that signs with the first key, and publishes all the keys. */
function providerWith(issuer, keys) {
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
  const [first, second] = [await newKey('first'), await newKey('second')];
  const { url: issuer } = await upstream((...exchange) => provider(...exchange), { address: '127.0.0.1' });
  let provider = providerWith(issuer, [first]);
  const tokenFor = async (resource) => {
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
  const { url } = await ownGateway({ policy: shellPolicy(), flags });
  const asAgent = async (token) => (await send(`${url}/mcp`, { token, body: PING })).status;
  const asOperator = async (token) =>
    (await fetch(`${url}/admin/me`, { headers: { authorization: `Bearer ${token}` } })).status;

  const [agent, operator, unused, withdrawn] = await Promise.all([ROOMS, ADMIN, ROOMS, ROOMS].map(tokenFor));
  const { client, callTool } = await connect(`${url}/mcp`, agent);
  expect((await callTool({ name: 'sh', arguments: { script: 'echo in' } })).structuredContent.stdout).toBe(
    'in\n',
  );
  await client.close();
  expect([await asAgent(operator), await asOperator(agent), await asOperator(operator)]).toEqual([
    401, 401, 200,
  ]);

  provider = providerWith(issuer, [second, first]);
  const rotated = await tokenFor(ROOMS);
  expect([decodeProtectedHeader(rotated).kid, await asAgent(rotated), await asAgent(unused)]).toEqual([
    'second',
    200,
    200,
  ]);
  provider = providerWith(issuer, [await newKey('third'), second]);
  expect([await asAgent(await tokenFor(ROOMS)), await asAgent(withdrawn)]).toEqual([200, 401]);
});
