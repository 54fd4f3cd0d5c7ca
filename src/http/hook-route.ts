import { promisify } from 'node:util';
import { raw, type Request, type RequestHandler } from 'express';
import { z } from 'zod';
import type { Recorder } from '../calls/recorder.ts';
import type { Deliveries } from '../hooks/deliveries.ts';
import { signedDigest } from '../hooks/signatures.ts';
import { readHookSecret } from '../hooks/stored-request.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { Hook } from '../policy/policy.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import { DELIVERY_LIMITS } from '../store/delivery-records.ts';
import { addressOf } from './door.ts';
import { HttpError } from './http-error.ts';

/**
 * Limits the bodies that are read at once on each route. Anyone can send a body, and its signature cannot be verified
 * until all of it has arrived.
 */
const MAX_READING = 32;
const READ_MS = 15_000;
const CREDENTIALS = /authorization|cookie|signature|token|secret/;

const readBody = promisify(raw({ type: () => true, limit: DELIVERY_LIMITS.bytes, inflate: false }));
const challenge = z.object({ type: z.literal('url_verification'), challenge: z.string() });

/** Everything that the webhook route depends on. */
export interface HookParts {
  policies: PolicySource;
  deliveries: Deliveries;
  secrets: SecretKeeper;
  recorder: Recorder;
}

/** Returns the environment variables that describe the request to the webhook's command, without any credentials. */
function variablesOf(
  { name, room }: Hook,
  { method, path, originalUrl, headers }: Request,
): Record<string, string> {
  const shown = Object.entries(headers).filter(([key]) => /^[\w-]+$/.test(key) && !CREDENTIALS.test(key));
  return {
    ...Object.fromEntries(
      shown.map(([key, value]) => [`HOOK_HEADER_${key.toUpperCase().replaceAll('-', '_')}`, String(value)]),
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
function challengeIn(body: Buffer): string | undefined {
  try {
    return challenge.parse(JSON.parse(body.toString())).challenge;
  } catch {
    return undefined;
  }
}

/**
 * Returns the webhook whose secret signed the request, with the signed digest, or `undefined` if there is none.
 * A route has several webhooks only if several tenants define it. The signature then identifies the tenant.
 */
async function findSigner(hooks: readonly Hook[], { headers }: Request, body: Buffer, secrets: SecretKeeper) {
  const keys = await Promise.all(
    hooks.map((webhook) => readHookSecret(webhook, secrets).catch(() => undefined)),
  );
  const signers = hooks.flatMap((webhook, at) => {
    const digest =
      keys[at] === undefined ? undefined : signedDigest(webhook.signature, keys[at], headers, body);
    return digest ? { webhook, digest } : [];
  });
  if (signers.length > 1)
    throw new HttpError(
      404,
      'no_such_route',
      'Several webhooks have this route and this secret, so none is served.',
    );
  if (signers.length === 0 && keys.includes(undefined))
    throw new HttpError(503, 'secret_unavailable', 'The webhook’s secret is not set, or cannot be read.');
  return signers[0];
}

/** Creates the handler that verifies a webhook request's signature and queues the delivery for `WebhookWorker`. */
export function hookRoute({ policies, deliveries, secrets, recorder }: HookParts): RequestHandler {
  const reading = new Map<string, number>();
  /** Changes the number of bodies that are being read on a route, and returns the new number. */
  const count = (route: string, change: number) => {
    const total = (reading.get(route) ?? 0) + change;
    reading.set(route, total);
    return total;
  };

  return async (request, response) => {
    const route = request.path.replace(/\/$/, '');
    const hooks = policies.current.hooks.get(route) ?? [];
    const [first] = hooks;
    if (!first) throw new HttpError(404, 'no_such_route', 'The policy has no webhook at this route.');
    if (request.method !== 'POST')
      throw new HttpError(405, 'method_not_allowed', 'Deliver with POST.', { Allow: 'POST' });
    const slow = setTimeout(() => request.destroy(), READ_MS);
    try {
      const activeReads = count(route, 1);
      if (activeReads > MAX_READING)
        throw new HttpError(429, 'rate_limited', 'Too many deliveries are arriving at once.', {
          'Retry-After': '1',
        });
      await readBody(request, response);
    } finally {
      clearTimeout(slow);
      count(route, -1);
    }

    const body = Buffer.isBuffer(request.body) ? request.body : Buffer.alloc(0);
    const { webhook, digest } = (await findSigner(hooks, request, body, secrets)) ?? {};
    if (!webhook || !digest) {
      const failure = {
        code: 'bad_signature',
        message: `The delivery has no valid ${first.signature} signature.`,
      };
      recorder.authFailure({ ...failure, address: addressOf(request), subject: `hook:${first.name}` });
      throw new HttpError(401, failure.code, failure.message);
    }
    const asked = webhook.signature === 'slack' ? challengeIn(body) : undefined;
    if (asked !== undefined) return void response.json({ challenge: asked });

    const isNew = await deliveries.accept(webhook, digest, {
      body: body.toString('base64'),
      env: variablesOf(webhook, request),
    });
    response
      .status(isNew && webhook.signature !== 'slack' ? 202 : 200)
      .json({ status: isNew ? 'accepted' : 'repeated' });
  };
}
