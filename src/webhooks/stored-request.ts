/**
 * A webhook's tool must receive the request unchanged, so a request that contains a secret cannot be redacted for the
 * store. It is encrypted instead, with the webhook's own secret: every replica has that, and a copy of the store does
 * not reveal it.
 */
import { createHmac } from 'node:crypto';
import { Refusal } from '../errors.ts';
import type { Webhook } from '../policy/policy.ts';
import { renderInterpolated } from '../policy/references/reference-resolver.ts';
import { decrypt, encrypt } from '../secrets/cipher.ts';
import type { Redactor } from '../secrets/redactor.ts';
import type { SecretResolver } from '../secrets/secret-resolver.ts';
import type { WebhookRequest, StoredWebhookRequest } from '../store/table-stores/webhook-delivery-store.ts';

/** Throws a `Refusal` if the secret is in the vault and cannot be read. */
export async function readWebhookSecret(webhook: Webhook, secrets: SecretResolver): Promise<string> {
  return renderInterpolated(webhook.secret, {
    vault: await secrets.resolve(webhook.tenant, webhook.secrets.vault),
  });
}

/**
 * The secret is the HMAC's message and not its key, so that no signature that a sender computes can equal the derived
 * key.
 */
const deriveKey = (secret: string) => createHmac('sha256', 'warroom stored request').update(secret).digest();

export async function encryptIfSensitive(
  request: WebhookRequest,
  webhook: Webhook,
  secrets: SecretResolver,
  redactor: Redactor,
): Promise<StoredWebhookRequest> {
  const body = Buffer.from(request.body, 'base64').toString();
  if (!redactor.hasSecret([body, request.env])) return request;
  return {
    encrypted: encrypt(
      JSON.stringify(request),
      deriveKey(await readWebhookSecret(webhook, secrets)),
      webhook.name,
    ),
  };
}

/** Throws a `Refusal` if the webhook's secret cannot be read or has changed. */
export async function decryptStoredRequest(
  stored: StoredWebhookRequest,
  webhook: Webhook,
  secrets: SecretResolver,
): Promise<WebhookRequest> {
  if (!('encrypted' in stored)) return stored;
  const key = deriveKey(await readWebhookSecret(webhook, secrets));
  try {
    // The cast is safe: `encryptIfSensitive` wrote it.
    return JSON.parse(decrypt(stored.encrypted, key, webhook.name)) as WebhookRequest;
  } catch (cause) {
    throw new Refusal('permission_denied', 'The webhook’s secret has changed since the delivery arrived.', {
      cause,
    });
  }
}
