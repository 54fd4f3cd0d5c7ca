import { expect, test } from 'vitest';
import { encryptIfSensitive, decryptStoredRequest } from '../../src/webhooks/stored-request.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { SecretResolver } from '../../src/secrets/secret-resolver.ts';

const webhookWithSecret = (secret) => ({ name: 'h', tenant: 't', secret: [secret], secrets: { vault: [] } });
const [secrets, redactor] = [new SecretResolver({}), new Redactor(() => ['a-secret'])];

test.each([
  ['body', { body: btoa('with a-secret'), env: {} }],
  ['headers', { body: '', env: { HOOK_HEADER_X: 'a-secret' } }],
])(
  'a delivery with a secret in its %s is stored encrypted, and can be decrypted only with the webhook’s secret',
  async (_, request) => {
    const stored = await encryptIfSensitive(request, webhookWithSecret('one'), secrets, redactor);
    expect(Object.keys(stored)).toEqual(['encrypted']);
    expect(await decryptStoredRequest(stored, webhookWithSecret('one'), secrets)).toEqual(request);
    await expect(decryptStoredRequest(stored, webhookWithSecret('two'), secrets)).rejects.toThrow(
      'secret has changed',
    );
  },
);

test('a delivery without a secret is stored unencrypted', async () => {
  const request = { body: btoa('plain'), env: {} };
  expect(await encryptIfSensitive(request, webhookWithSecret('one'), secrets, redactor)).toBe(request);
});
