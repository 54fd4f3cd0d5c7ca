/**
 * A webhook's tool must receive the request unchanged, so a request that contains a secret cannot be redacted for the
 * store. It is encrypted instead, with the webhook's own secret: every replica has that, and a copy of the store does
 * not reveal it.
 */
import { createHmac } from 'node:crypto';
import { Refusal } from '../errors.ts';
import type { Hook } from '../policy/policy.ts';
import { textOf } from '../policy/references.ts';
import { decrypt, encrypt } from '../secrets/cipher.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import type { HookRequest, StoredRequest } from '../store/delivery-records.ts';

/** Throws a `Refusal` if the secret is in the vault and cannot be read. */
export async function readHookSecret(hook: Hook, secrets: SecretKeeper): Promise<string> {
  return textOf(hook.secret, { vault: await secrets.resolve(hook.tenant, hook.secrets.vault) });
}

/**
 * The secret is the HMAC's message and not its key, so that no signature that a sender computes can equal the derived
 * key.
 */
const deriveKey = (secret: string) => createHmac('sha256', 'warroom stored request').update(secret).digest();

export async function protectRequest(
  request: HookRequest,
  hook: Hook,
  secrets: SecretKeeper,
  redactor: Redactor,
): Promise<StoredRequest> {
  const body = Buffer.from(request.body, 'base64').toString();
  if (!redactor.findsSecretIn([body, request.env])) return request;
  return {
    encrypted: encrypt(JSON.stringify(request), deriveKey(await readHookSecret(hook, secrets)), hook.name),
  };
}

/** Throws a `Refusal` if the webhook's secret cannot be read or has changed. */
export async function restoreRequest(
  stored: StoredRequest,
  hook: Hook,
  secrets: SecretKeeper,
): Promise<HookRequest> {
  if (!('encrypted' in stored)) return stored;
  const key = deriveKey(await readHookSecret(hook, secrets));
  try {
    // The cast is safe: `encryptIfSensitive` wrote it.
    return JSON.parse(decrypt(stored.encrypted, key, hook.name)) as HookRequest;
  } catch (cause) {
    throw new Refusal('permission_denied', 'The webhook’s secret has changed since the delivery arrived.', {
      cause,
    });
  }
}
