import { createPublicKey } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { decodeJwt, SignJWT, UnsecuredJWT } from 'jose';
import { expect, test } from 'vitest';
import { useSharedGateway } from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { generateIssuerKey } from '../support/servers/identity-provider.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { PING, sendRawRequest } from '../support/clients/raw-http.js';

const gateway = useSharedGateway({ policy: shellPolicy(), flags: ['--log-level', 'debug'] });
const ping = (token, path = '/rooms/a/mcp') => sendRawRequest(gateway.url + path, { token, body: PING });
const issueToken = async (...flags) => (await runWarroom(['token', '--data', gateway.data, ...flags])).stdout;
const buildValidClaims = async () => decodeJwt(await gateway.token());

test('warroom token prints only a token, which grants access to exactly the rooms that it names', async () => {
  const printed = await issueToken(
    '--tenant',
    'acme',
    '--role',
    'engineer',
    '--room',
    'a',
    'ci-*',
    '--subject',
    'bot',
    '--ttl',
    '2h',
  );
  expect(printed).toMatch(/^[\w-]+\.[\w-]+\.[\w-]+\n$/);
  const claims = decodeJwt(printed.trim());
  expect(claims).toMatchObject({
    sub: 'bot',
    tenant: 'acme',
    role: 'engineer',
    rooms: ['a', 'ci-*'],
    jti: expect.any(String),
  });
  expect(Math.round((claims.exp - claims.iat) / 3600)).toBe(2);

  const statuses = ['a', 'ci-7', 'A', 'b', 'xci-7', 'ci-7%2F..', 'ci-*'].map(
    async (room) => (await ping(printed.trim(), `/rooms/${room}/mcp`)).status,
  );
  expect(await Promise.all(statuses)).toEqual([200, 200, 403, 403, 403, 403, 403]);
});

test('the signing key and the database are readable only by their owner', () => {
  for (const name of ['signing-key.pem', 'warroom.db'])
    expect(statSync(join(gateway.data, name)).mode & 0o777).toBe(0o600);
});

test('a request without a token gets 401 with the URL of the OAuth resource metadata', async () => {
  const { status, headers } = await ping(undefined);
  const metadataUrl = /^Bearer resource_metadata="(.+)"$/.exec(headers['www-authenticate'])[1];
  expect(status).toBe(401);
  expect(await (await fetch(metadataUrl)).json()).toMatchObject({
    resource: gateway.url,
    bearer_methods_supported: ['header'],
  });
});

test.each([
  ['has expired', 'expired', () => gateway.token({ exp: Math.floor(Date.now() / 1000) - 1 })],
  ['has no exp', 'bad_claims', () => gateway.token({ exp: undefined })],
  ['has no iss', 'wrong_issuer', () => gateway.token({ iss: undefined })],
  ['has no aud', 'wrong_audience', () => gateway.token({ aud: undefined })],
  ['has no sub', 'bad_claims', () => gateway.token({ sub: undefined })],
  ['is not valid yet', 'bad_claims', () => gateway.token({ nbf: Math.floor(Date.now() / 1000) + 3600 })],
  ['has an invalid tenant name', 'bad_claims', () => gateway.token({ tenant: 'a/b' })],
  ['is an admin token', 'wrong_audience', async () => (await issueToken('--admin', '--tenant', '*')).trim()],
  ['is not a JWT', 'malformed_token', () => 'nonsense'],
  ['is not signed', 'bad_signature', async () => new UnsecuredJWT(await buildValidClaims()).encode()],
  [
    'is signed by another key',
    'bad_signature',
    async () => (await generateIssuerKey('other', 'ES256')).sign(await buildValidClaims()),
  ],
  [
    'uses the public key as an HMAC secret',
    'bad_signature',
    async () => {
      const secret = createPublicKey(readFileSync(join(gateway.data, 'signing-key.pem'))).export({
        type: 'spki',
        format: 'pem',
      });
      return new SignJWT(await buildValidClaims())
        .setProtectedHeader({ alg: 'HS256' })
        .sign(Buffer.from(secret));
    },
  ],
])('a token that %s gets 401', async (_, reason, createToken) => {
  const token = await createToken();
  const before = await gateway.metric('warroom_auth_failures_total', { reason });
  const { status, json, headers } = await ping(token);
  expect([status, json.error]).toEqual([401, reason]);
  expect(headers['www-authenticate']).toMatch(/error="invalid_token", resource_metadata=/);
  expect(await gateway.metric('warroom_auth_failures_total', { reason })).toBe(before + 1);
  expect(gateway.logs).not.toContain(token);
});

test('a token that has been accepted stops working when it expires', async () => {
  const token = await gateway.token({ exp: Math.floor(Date.now() / 1000) + 8 });
  expect((await ping(token)).status).toBe(200);
  await expect.poll(() => Date.now()).toBeGreaterThan(decodeJwt(token).exp * 1000);
  expect((await ping(token)).json.error).toBe('expired');
});

test('a role that is not in the policy gets 403, and is audited with its subject', async () => {
  expect((await ping(await gateway.token({ role: 'constructor', sub: 'line\nbreak\0' }))).status).toBe(403);
  await expect
    .poll(() => gateway.audit('--tenant', 'acme'))
    .toContainEqual(
      expect.objectContaining({
        event: 'authentication',
        code: 'unknown_role',
        room: 'a',
        subject: 'line\nbreak\uFFFD',
      }),
    );
});

test('a token with a bad signature is audited with the client’s address', async () => {
  await ping(new UnsecuredJWT(await buildValidClaims()).encode());
  await expect
    .poll(() => gateway.audit())
    .toContainEqual(expect.objectContaining({ code: 'bad_signature', address: '127.0.0.1' }));
});

test.each([[['a', 'b']], [['a*']], [[]]])(
  '/mcp refuses a token that does not name exactly one room: %j',
  async (rooms) => {
    expect(await ping(await gateway.token({ rooms }), '/mcp')).toMatchObject({
      status: 403,
      json: { error: 'room_not_allowed' },
    });
  },
);
