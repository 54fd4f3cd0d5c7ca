import type { ToolDispatcher } from '../calls/tool-dispatcher.ts';
import type { EventBus } from '../calls/event-bus.ts';
import type { OperationLookup } from '../calls/operations/operation-lookup.ts';
import { newOperationId } from '../calls/operations/operation.ts';
import { refuseOnStoreError } from '../calls/audit/audit-writer.ts';
import { type CallResult, INTERNAL_ERROR, outcomeToResult, errorToOutcome } from '../calls/result.ts';
import { type CallContext, NO_PROGRESS } from '../calls/tool.ts';
import { getErrorMessage, Refusal } from '../errors.ts';
import { parseArgumentText } from '../policy/commands/check-value.ts';
import type { PolicySource } from '../policy/policy-set.ts';
import type { Webhook } from '../policy/policy.ts';
import type { SecretResolver } from '../secrets/secret-resolver.ts';
import { CHANNEL_LIMITS, type ChannelPost } from '../store/table-stores/channel-store.ts';
import { isRejectedValueError } from '../store/database.ts';
import type {
  WebhookDelivery,
  WebhookDeliveryStore,
  WebhookRequest,
  StoredWebhookRequest,
} from '../store/table-stores/webhook-delivery-store.ts';
import type { RoomKey } from '../store/table-stores/room-store.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { MAX_TIMER_MS, runPeriodically, settlesWithin } from '../util/async.ts';
import { encryptIfSensitive, decryptStoredRequest } from './stored-request.ts';

const POLL_INTERVAL_MS = 2000;
/** With the backoff between them, these attempts take about half an hour. */
const MAX_ATTEMPTS = 35;
/** Refusals that mean that nothing ran, and whose cause may be temporary. */
const RETRYABLE_CODES =
  /_unavailable$|^(rate_limited|quota_exceeded|room_start_failed|room_starting|clone_failed)$/;

export interface WebhookWorkerDeps {
  store: WebhookDeliveryStore;
  policies: PolicySource;
  dispatcher: ToolDispatcher;
  lookup: OperationLookup;
  secrets: SecretResolver;
  events: EventBus;
  /** Returns whether this gateway owns the room, and acquires the room if it has no owner. */
  ownsRoom: (room: RoomKey) => Promise<boolean>;
  metrics: Metrics;
  log: Log;
}

/**
 * Runs the tool for each stored webhook delivery, in order for each webhook, and posts its output to the room's
 * channel. The gateway that owns the room does this, whichever replica received the request.
 */
export class WebhookWorker {
  readonly #inFlight = new Set<number>();

  constructor(
    private readonly deps: WebhookWorkerDeps,
    private readonly stopping: AbortSignal,
  ) {}

  start(): void {
    const { events, policies } = this.deps;
    events.onWebhookDelivery(() => this.#poll());
    runPeriodically(
      POLL_INTERVAL_MS,
      this.stopping,
      () => Promise.resolve(policies.current.webhooksByRoute.size > 0 ? this.#poll() : undefined),
      () => {},
    );
  }

  /** Stores a delivery to be run later. Returns false if it is a duplicate. */
  async enqueue(webhook: Webhook, digest: string, request: WebhookRequest): Promise<boolean> {
    const { store, policies, secrets, events, metrics } = this.deps;
    const { tenant, room, name } = webhook;
    const redactor = await secrets.loadRedactor({
      tenant,
      policy: policies.current.resolve({ tenant, name: room }),
    });
    const stored = await encryptIfSensitive(request, webhook, secrets, redactor);
    const isNew = await refuseOnStoreError(
      store.add({ tenant, room, hook: name, digest, operation: newOperationId() }, stored),
    );
    if (isNew) events.publish({ kind: 'delivery', tenant, room });
    else metrics.deliveries.inc({ tenant, hook: name, result: 'repeated' });
    return isNew;
  }

  #poll(): void {
    const { store, log } = this.deps;
    const warn = (error: unknown) =>
      log.warn({ cause: getErrorMessage(error) }, 'a webhook delivery is delayed');
    const run = async (delivery: WebhookDelivery) => {
      this.#inFlight.add(delivery.id);
      const isDone = await this.#process(delivery).catch(warn);
      this.#inFlight.delete(delivery.id);
      if (isDone) this.#poll();
    };
    const isDue = ({ id, dueAt }: WebhookDelivery) =>
      !this.stopping.aborted && !this.#inFlight.has(id) && dueAt <= Date.now();
    store.listNextPending().then((next) => next.filter(isDue).forEach((each) => void run(each)), warn);
  }

  async #process(delivery: WebhookDelivery): Promise<boolean> {
    const { store, ownsRoom, events, metrics, log } = this.deps;
    const { tenant, room, hook, attempts } = delivery;
    const request = (await ownsRoom({ tenant, name: room })) && (await store.readRequest(delivery));
    if (!request) return false;
    const { post, status, code = '', message } = await this.#callTool(delivery, request);
    if (status === 'running') return false;
    if (status === 'refused' && RETRYABLE_CODES.test(code) && attempts + 1 < MAX_ATTEMPTS) {
      // Keep the id unless an operation already has it: the store may have saved the start even though its response
      // was lost.
      const operation = (await this.deps.lookup.exists(delivery.operation))
        ? newOperationId()
        : delivery.operation;
      await store.postpone(delivery, {
        operation,
        dueAt: Date.now() + Math.min(1000 * 2 ** attempts, 60_000),
      });
      return false;
    }
    const rejection = await store.finish(delivery, post).catch(async (error: unknown) => {
      // A message that the store rejects must not block the webhook's later deliveries.
      if (!post || !isRejectedValueError(error)) throw error;
      await store.finish(delivery, undefined);
      return error.message;
    });
    const hasRun = !rejection && (status === 'succeeded' || status === 'failed');
    const result = !hasRun ? 'failed' : post ? 'posted' : 'ignored';
    metrics.deliveries.inc({ tenant, hook, result });
    if (result === 'failed')
      log.warn({ tenant, hook, status, cause: rejection ?? message }, 'a webhook delivery failed');
    if (post) events.publish({ kind: 'channel', tenant, room });
    return true;
  }

  async #callTool(
    { tenant, room, hook: name, operation: operationId }: WebhookDelivery,
    stored: StoredWebhookRequest,
  ): Promise<CallResult['data'] & { post?: ChannelPost }> {
    const { policies, dispatcher, lookup, secrets } = this.deps;
    const policy = policies.current.resolve({ tenant, name: room });
    const webhook = policy.webhooks.get(name);
    if (webhook?.tenant !== tenant || webhook.room !== room)
      return { status: 'refused', code: 'not_found', message: 'The room no longer has the webhook.' };
    const role = policy.roles.get(webhook.role);
    if (!role?.tools.has(webhook.tool))
      return {
        status: 'refused',
        code: 'hook_unavailable',
        message: 'The webhook’s role failed to load, or is not granted its tool.',
      };
    const subject = `hook:${name}`;
    const caller = {
      tenant,
      room,
      subject,
      identity: { name: subject, email: `${name}@${tenant}.invalid` },
      policy,
      role,
      address: undefined,
    };

    let result: CallResult;
    if (await lookup.exists(operationId)) {
      await secrets.loadRedactor(caller);
      const handle = await lookup.find(caller, operationId).catch((error: unknown) => {
        if (!(error instanceof Refusal)) throw error;
      });
      if (handle?.live) await settlesWithin(handle.live.ended, MAX_TIMER_MS, this.stopping);
      result = handle
        ? await lookup.toCallResult(handle, handle.result())
        : outcomeToResult({ status: 'lost' }, 0);
    } else {
      const request = await decryptStoredRequest(stored, webhook, secrets).catch(errorToOutcome);
      if (!request || 'status' in request) return request ?? INTERNAL_ERROR;
      const { body, env } = request;
      const context: CallContext = {
        signal: new AbortController().signal,
        progress: NO_PROGRESS,
        waitUntilDone: true,
        unattended: true,
      };
      const bytes = Buffer.from(body, 'base64');
      const stdinParameter = [...(policy.commands.get(webhook.tool)?.parameters.values() ?? [])].find(
        ({ stdin }) => stdin,
      );
      const args = {
        ...webhook.arguments,
        ...(stdinParameter && { [stdinParameter.name]: parseArgumentText(stdinParameter, bytes.toString()) }),
      };
      // An object parameter is passed as it was validated, and not as the raw body, which could contain a key twice.
      const webhookInput = { operationId, stdin: stdinParameter?.objectSchema ? undefined : bytes, env };
      result = await dispatcher.call(caller, webhook.tool, args, { ...context, webhookInput });
    }
    const { data, contentBlocks } = result;
    const printed =
      contentBlocks?.flatMap((each) => (each.type === 'text' ? each.text : [])).join('\n') ??
      String(data.stdout);
    const output = data.status === 'succeeded' ? printed.trimEnd() : '';
    const text =
      Buffer.byteLength(output) > CHANNEL_LIMITS.maxMessageBytes
        ? `${Buffer.from(output).toString('utf8', 0, CHANNEL_LIMITS.maxMessageBytes - 8)}…`
        : output;
    return { ...data, post: text ? { author: subject, role: role.name, type: 'hook', text } : undefined };
  }
}
