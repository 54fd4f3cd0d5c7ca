import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { SignJWT } from 'jose';
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { fetchIssuerKeys } from '../../src/auth/oidc-discovery.ts';
import { createOidcIssuerConfig } from '../../src/auth/oidc-issuer.ts';
import { DEFAULT_CLAIM_PATHS, parsePrincipal } from '../../src/auth/principal.ts';
import { RevocationCache } from '../../src/auth/revocation-cache.ts';
import { TokenVerifier } from '../../src/auth/token-verifier.ts';
import { sanitizeText } from '../../src/store/query-helpers.ts';

const HOUR = 3_600_000;
const DEFAULT_METADATA_PATH = '/realm/.well-known/openid-configuration';

beforeEach(() => void vi.setSystemTime(1_800_000_000_000));
afterEach(() => void vi.useRealTimers());
const advanceClock = (ms) => vi.setSystemTime(Date.now() + ms);

function generateKey(kid, alg = 'ES256', [type, options] = ['ec', { namedCurve: 'P-256' }]) {
  const { publicKey, privateKey } = generateKeyPairSync(type, options);
  return { header: { alg, kid }, privateKey, jwk: { ...publicKey.export({ format: 'jwk' }), kid } };
}

/**
 * Starts a mock identity provider. `documents` holds what it serves, by path. `check` signs a new token with a key,
 * and returns `ok` or the code with which the token is refused.
 */
async function startProvider(keys, metadataPath = DEFAULT_METADATA_PATH) {
  const documents = {};
  const server = createServer(({ url }, response) =>
    response.writeHead(documents[url] ? 200 : 404).end(JSON.stringify(documents[url])),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  const origin = `http://127.0.0.1:${server.address().port}`;
  const issuer = `${origin}/realm`;
  const publish = (publishedKeys) =>
    (documents['/keys'] = publishedKeys && { keys: publishedKeys.map(({ jwk }) => jwk) });
  documents[metadataPath] = { issuer, jwks_uri: `${origin}/keys` };
  publish(keys);
  const verifier = new TokenVerifier(
    createOidcIssuerConfig({ issuer, audience: 'rooms', claims: DEFAULT_CLAIM_PATHS }, { warn() {} }),
    (payload, token) => parsePrincipal(payload, token, DEFAULT_CLAIM_PATHS),
  );
  const check = async ({ header, privateKey }) => {
    const claims = { iss: issuer, aud: 'rooms', sub: 's', tenant: 't', role: 'r', rooms: [] };
    const token = new SignJWT({ ...claims, jti: crypto.randomUUID() }).setExpirationTime('1h');
    return verifier.verify(await token.setProtectedHeader(header).sign(privateKey)).then(
      () => 'ok',
      ({ code }) => code,
    );
  };
  return { issuer, documents, publish, check };
}

test('key rotation works with a provider whose tokens have no key id', async () => {
  const [first, second] = [generateKey(), generateKey()];
  const { publish, check } = await startProvider([first]);
  expect(await check(first)).toBe('ok');
  publish([second]);
  advanceClock(2000);
  expect(await check(second)).toBe('ok');
  advanceClock(2000);
  expect(await check(first)).toBe('bad_signature');
  publish(undefined);
  advanceClock(2000);
  expect([await check(first), await check(second)]).toEqual(['issuer_unavailable', 'ok']);
});

test.each([
  ['no token was verified', HOUR],
  ['the clock was set back', -HOUR],
])('a key that was withdrawn while %s is not accepted again', async (_, ms) => {
  const [first, second] = [generateKey('first'), generateKey('second')];
  const { publish, check } = await startProvider([first, second]);
  expect(await check(first)).toBe('ok');
  publish([second]);
  advanceClock(ms);
  expect(await check(first)).toBe('bad_signature');
  publish(undefined);
  advanceClock(ms);
  expect(await check(second)).toBe('ok');
});

test('unusable keys in a key set do not prevent the use of the others', async () => {
  const rsa = (modulusLength) => generateKey(undefined, 'RS256', ['rsa', { modulusLength }]);
  const [short, good, edwards] = [rsa(1024), rsa(2048), generateKey('edwards', 'EdDSA', ['ed25519'])];
  const { publish, check, issuer } = await startProvider([short, good]);
  expect(await check(good)).toBe('ok');
  publish([{ jwk: { kid: 'no type' } }, { jwk: null }, { jwk: { kty: 'EC', crv: 'P-256' } }, edwards]);
  advanceClock(2000);
  expect(await check(edwards)).toBe('ok');
  expect((await fetchIssuerKeys({ issuer })).keys).toEqual([edwards.jwk]);
});

test.each(['/.well-known/oauth-authorization-server/realm', '/.well-known/openid-configuration/realm'])(
  'keys are discovered at %s, even if another well-known URL serves something other than metadata',
  async (path) => {
    const key = generateKey('key');
    const { documents, check } = await startProvider([key], path);
    documents[DEFAULT_METADATA_PATH] = { error: 'no such page' };
    expect(await check(key)).toBe('ok');
  },
);

test('a key set of 1 MiB is accepted, and one byte more is refused', async () => {
  const { documents, issuer } = await startProvider([]);
  const keys = Object.assign(documents['/keys'], { padding: '' });
  keys.padding = 'x'.repeat(2 ** 20 - JSON.stringify(keys).length);
  await expect(fetchIssuerKeys({ issuer })).resolves.toBeDefined();
  keys.padding += 'x';
  await expect(fetchIssuerKeys({ issuer })).rejects.toThrow('more than 1 MiB');
});

test('metadata that names another issuer is refused', async () => {
  const { documents, issuer } = await startProvider([]);
  documents[DEFAULT_METADATA_PATH].issuer += '/';
  await expect(fetchIssuerKeys({ issuer })).rejects.toThrow('reports its issuer as');
});

test('a subject can be revoked even if it has characters that the database cannot store', async () => {
  const subject = ' a\0\uD800';
  const stored = [{ tenant: 't', kind: 'subject', value: sanitizeText(subject.trim()) }];
  const revocations = new RevocationCache({ readVersion: async () => '1', list: async () => stored });
  await revocations.refresh();
  expect(() => revocations.assertNotRevoked({ tenant: 't', subject, tokenId: 'id' })).toThrow('revoked');
});
