import { promisify } from 'node:util';
import { raw, type Request, type RequestHandler } from 'express';
import { z } from 'zod';
import type { AuditWriter } from '../../calls/audit/audit-writer.ts';
import type { WebhookWorker } from '../../webhooks/webhook-worker.ts';
import { verifySignature } from '../../webhooks/signatures.ts';
import { readWebhookSecret } from '../../webhooks/stored-request.ts';
import type { PolicySource } from '../../policy/policy-set.ts';
import type { Webhook } from '../../policy/policy.ts';
import type { SecretResolver } from '../../secrets/secret-resolver.ts';
import { DELIVERY_LIMITS } from '../../store/table-stores/webhook-delivery-store.ts';
import { getClientAddress } from '../auth/authenticator.ts';
import { HttpError } from '../http-error.ts';

/**
 * Limits the bodies that are read at once on each route. Anyone can send a body, and its signature cannot be verified
 * until all of it has arrived.
 */
const MAX_CONCURRENT_READS = 32;
const READ_TIMEOUT_MS = 15_000;
const CREDENTIAL_HEADERS = /authorization|cookie|signature|token|secret/;

const readBody = promisify(raw({ type: () => true, limit: DELIVERY_LIMITS.maxBodyBytes, inflate: false }));
const slackChallengeSchema = z.object({ type: z.literal('url_verification'), challenge: z.string() });

/** Everything that the webhook route depends on. */
export interface WebhookRouteDeps {
  policies: PolicySource;
  webhookWorker: WebhookWorker;
  secrets: SecretResolver;
  audit: AuditWriter;
}

/** Returns the environment variables that describe the request to the webhook's command, without any credentials. */
function buildWebhookEnv(
  { name, room }: Webhook,
  { method, path, originalUrl, headers }: Request,
): Record<string, string> {
  const safeHeaders = Object.entries(headers).filter(
    ([key]) => /^[\w-]+$/.test(key) && !CREDENTIAL_HEADERS.test(key),
  );
  return {
    ...Object.fromEntries(
      safeHeaders.map(([key, value]) => [
        `HOOK_HEADER_${key.toUpperCase().replaceAll('-', '_')}`,
        String(value),
      ]),
    ),
    HOOK_NAME: name,
    HOOK_METHOD: method,
    HOOK_PATH: path,
    HOOK_QUERY: /\?(.*)/.exec(originalUrl)?.[1] ?? '',
    HOOK_CONTENT_TYPE: headers['content-type'] ?? '',
    HOOK_SESSION: room,
  };
}

/** Returns the challenge of a URL verification request, which Slack must get back before it sends any events. */
function parseSlackChallenge(body: Buffer): string | undefined {
  try {
    return slackChallengeSchema.parse(JSON.parse(body.toString())).challenge;
  } catch {
    return undefined;
  }
}

/**
 * Returns the webhook whose secret signed the request, with the signed digest, or `undefined` if there is none.
 * A route has several webhooks only if several tenants define it. The signature then identifies the tenant.
 */
async function findSigningWebhook(
  webhooks: readonly Webhook[],
  { headers }: Request,
  body: Buffer,
  secrets: SecretResolver,
) {
  const signingSecrets = await Promise.all(
    webhooks.map((webhook) => readWebhookSecret(webhook, secrets).catch(() => undefined)),
  );
  const matches = webhooks.flatMap((webhook, index) => {
    const digest =
      signingSecrets[index] === undefined
        ? undefined
        : verifySignature(webhook.signature, signingSecrets[index], headers, body);
    return digest ? { webhook, digest } : [];
  });
  if (matches.length > 1)
    throw new HttpError(
      404,
      'no_such_route',
      'Several webhooks have this route and this secret, so none is served.',
    );
  if (matches.length === 0 && signingSecrets.includes(undefined))
    throw new HttpError(503, 'secret_unavailable', 'The webhook’s secret is not set, or cannot be read.');
  return matches[0];
}

/** Creates the handler that verifies a webhook request's signature and queues the delivery for `WebhookWorker`. */
export function createWebhookRoute({
  policies,
  webhookWorker,
  secrets,
  audit,
}: WebhookRouteDeps): RequestHandler {
  const readsByRoute = new Map<string, number>();
  /** Changes the number of bodies that are being read on a route, and returns the new number. */
  const adjustReadCount = (route: string, delta: number) => {
    const total = (readsByRoute.get(route) ?? 0) + delta;
    readsByRoute.set(route, total);
    return total;
  };

  return async (request, response) => {
    const route = request.path.replace(/\/$/, '');
    const webhooks = policies.current.webhooksByRoute.get(route) ?? [];
    const [firstWebhook] = webhooks;
    if (!firstWebhook) throw new HttpError(404, 'no_such_route', 'The policy has no webhook at this route.');
    if (request.method !== 'POST')
      throw new HttpError(405, 'method_not_allowed', 'Deliver with POST.', { Allow: 'POST' });
    const readTimer = setTimeout(() => request.destroy(), READ_TIMEOUT_MS);
    try {
      const activeReads = adjustReadCount(route, 1);
      if (activeReads > MAX_CONCURRENT_READS)
        throw new HttpError(429, 'rate_limited', 'Too many deliveries are arriving at once.', {
          'Retry-After': '1',
        });
      await readBody(request, response);
    } finally {
      clearTimeout(readTimer);
      adjustReadCount(route, -1);
    }

    const body = Buffer.isBuffer(request.body) ? request.body : Buffer.alloc(0);
    const { webhook, digest } = (await findSigningWebhook(webhooks, request, body, secrets)) ?? {};
    if (!webhook || !digest) {
      const failure = {
        code: 'bad_signature',
        message: `The delivery has no valid ${firstWebhook.signature} signature.`,
      };
      audit.recordAuthFailure({
        ...failure,
        address: getClientAddress(request),
        subject: `hook:${firstWebhook.name}`,
      });
      throw new HttpError(401, failure.code, failure.message);
    }
    const challenge = webhook.signature === 'slack' ? parseSlackChallenge(body) : undefined;
    if (challenge !== undefined) return void response.json({ challenge });

    const isNew = await webhookWorker.enqueue(webhook, digest, {
      body: body.toString('base64'),
      env: buildWebhookEnv(webhook, request),
    });
    response
      .status(isNew && webhook.signature !== 'slack' ? 202 : 200)
      .json({ status: isNew ? 'accepted' : 'repeated' });
  };
}
