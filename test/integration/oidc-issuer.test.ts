import { expect, onTestFinished, test } from 'vitest';
import { connect } from '../support/clients/room-client.js';
import { LOCAL_LINUX_REQUIREMENT, skipUnlessMet, startTestGateway } from '../support/fixtures.js';
import { generateIssuerKey, startIdentityProvider } from '../support/servers/identity-provider.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { PING, sendRawRequest } from '../support/clients/raw-http.js';

async function setUp(context, buildExtraFlags = () => []) {
  skipUnlessMet(context, ...LOCAL_LINUX_REQUIREMENT);
  const key = await generateIssuerKey('first');
  const provider = await startIdentityProvider([key]);
  onTestFinished(provider.stop);
  const flags = ['--issuer', provider.issuer, '--audience', 'rooms', ...buildExtraFlags(provider)];
  const gateway = await startTestGateway({ policy: shellPolicy(), flags });
  const standardClaims = {
    iss: provider.issuer,
    aud: 'rooms',
    exp: Math.floor(Date.now() / 1000) + 3600,
    sub: 'agent',
  };
  // Each token has a new id, so that the gateway's cache of verified tokens never applies.
  const status = async (signer, claims) => {
    const token = await signer.sign({
      ...standardClaims,
      jti: crypto.randomUUID(),
      tenant: 'acme',
      role: 'engineer',
      rooms: ['a'],
      ...claims,
    });
    return (await sendRawRequest(`${gateway.url}/mcp`, { token, body: PING })).status;
  };
  return { key, provider, gateway, standardClaims, status };
}

test('a token is verified with the discovered keys, and must have the configured issuer and audience', async (context) => {
  const { key, status } = await setUp(context);
  expect(await status(key)).toBe(200);
  expect(await status(key, { aud: 'another-service' })).toBe(401);
  expect(await status(key, { iss: 'https://elsewhere.example' })).toBe(401);
});

test('the OAuth resource metadata names the issuer, and the admin API does not point to it', async (context) => {
  const { provider, gateway } = await setUp(context);
  const metadata = await (await fetch(`${gateway.url}/.well-known/oauth-protected-resource`)).json();
  expect(metadata.authorization_servers).toEqual([provider.issuer]);
  const admin = await fetch(`${gateway.url}/admin/me`);
  expect([admin.status, admin.headers.get('www-authenticate')]).toEqual([401, 'Bearer']);
});

test('rotated keys are picked up, and cached keys keep working while the provider is down', async (context) => {
  const { key, provider, status } = await setUp(context);
  expect(await status(key)).toBe(200);
  const second = await generateIssuerKey('second', 'ES256');
  expect(await status(second)).toBe(401);
  await provider.publish([second]);
  expect(await status(second)).toBe(200);
  expect(await status(key)).toBe(401);

  await provider.stop();
  expect(await status(await generateIssuerKey('third'))).toBe(503);
  expect(await status(second)).toBe(200);
  expect(await status(await generateIssuerKey('second', 'ES256'))).toBe(401);
});

test('a request gets 503 if the provider has never been reachable', async (context) => {
  const { key, provider, gateway, status } = await setUp(context);
  await provider.stop();
  expect(await status(key)).toBe(503);
  expect(await gateway.metric('warroom_auth_failures_total', { reason: 'issuer_unavailable' })).toBe(1);
});

test('claims can be read from custom paths, and keys from --jwks-url', async (context) => {
  const { key, gateway, standardClaims } = await setUp(context, ({ issuer }) => [
    ...['--jwks-url', `${issuer}/keys.json`, '--tenant-claim', 'https://example.com/org.id'],
    ...['--role-claim', 'realm.roles', '--rooms-claim', 'groups'],
  ]);
  const claims = {
    'https://example.com/org': { id: 'initech' },
    realm: { roles: ['offline', 'reader'] },
    groups: ['/other', 'lab'],
  };
  const { client, callTool } = await connect(
    `${gateway.url}/mcp`,
    await key.sign({ ...standardClaims, ...claims }),
  );
  expect((await callTool({ name: 'room_info' })).structuredContent).toMatchObject({
    tenant: 'initech',
    role: 'reader',
    room: 'lab',
  });
  await client.close();
});
