/**
 * A hook's tool must get its request exactly, so one that holds a secret cannot be redacted for the store. It is
 * encrypted instead, with the hook's own secret: every replica has that, and a copy of the store does not reveal it.
 */
import { createHmac } from 'node:crypto';
import { Refusal } from '../errors.ts';
import type { Hook } from '../policy/policy.ts';
import { textOf } from '../policy/references.ts';
import { decrypt, encrypt } from '../secrets/cipher.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import type { HookRequest, StoredRequest } from '../store/delivery-records.ts';

/** Throws a `Refusal` where it is in the vault and cannot be read. */
export async function readHookSecret(hook: Hook, secrets: SecretKeeper): Promise<string> {
  return textOf(hook.secret, { vault: await secrets.resolve(hook.tenant, hook.secrets.vault) });
}

/** The secret comes second, since a sender's signature is an HMAC with the secret as its key. */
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

/** Throws a `Refusal` where the hook's secret cannot be read, or has changed. */
export async function restoreRequest(
  stored: StoredRequest,
  hook: Hook,
  secrets: SecretKeeper,
): Promise<HookRequest> {
  if (!('encrypted' in stored)) return stored;
  const key = deriveKey(await readHookSecret(hook, secrets));
  try {
    // The cast is safe: `protectRequest` wrote it.
    return JSON.parse(decrypt(stored.encrypted, key, hook.name)) as HookRequest;
  } catch (cause) {
    throw new Refusal('permission_denied', 'The hook’s secret has changed since the delivery came.', {
      cause,
    });
  }
}
