import type { Calls } from '../calls/calls.ts';
import type { Notices } from '../calls/notices.ts';
import type { OperationLookup } from '../calls/operation-lookup.ts';
import { newOperationId } from '../calls/operation.ts';
import { fromStore } from '../calls/recorder.ts';
import { type CallResult, INTERNAL_ERROR, resultOfVerdict, verdictOfError } from '../calls/result.ts';
import { NO_PROGRESS } from '../calls/tool.ts';
import { messageOf, Refusal } from '../errors.ts';
import { valueFromText } from '../policy/commands/values.ts';
import type { PolicySource } from '../policy/policies.ts';
import type { Hook } from '../policy/policy.ts';
import type { SecretKeeper } from '../secrets/secret-keeper.ts';
import { CHANNEL_LIMITS, type Post } from '../store/channel-records.ts';
import { isRejectedValue } from '../store/database.ts';
import type { Delivery, DeliveryRecords, HookRequest, StoredRequest } from '../store/delivery-records.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { FOREVER_MS, repeat, settlesWithin } from '../waiting.ts';
import { protectRequest, restoreRequest } from './stored-request.ts';

const LOOK_EVERY_MS = 2000;
/** With the backoff between them, these attempts take about half an hour. */
const MAX_ATTEMPTS = 35;
/** Refusals that mean that nothing ran, and whose cause may be temporary. */
const PASSING = /_unavailable$|^(rate_limited|quota_exceeded|room_start_failed|clone_failed)$/;

export interface DeliveriesParts {
  records: DeliveryRecords;
  policies: PolicySource;
  calls: Calls;
  lookup: OperationLookup;
  secrets: SecretKeeper;
  notices: Notices;
  /** Returns whether this gateway owns the room, and acquires the room if it has no owner. */
  serves: (room: RoomKey) => Promise<boolean>;
  metrics: Metrics;
  log: Log;
}

/**
 * Runs the tool for each stored webhook delivery, in order for each webhook, and posts its output to the room's
 * channel. The gateway that owns the room does this, whichever replica received the request.
 */
export class Deliveries {
  readonly #underWay = new Set<number>();

  constructor(
    private readonly parts: DeliveriesParts,
    private readonly stopping: AbortSignal,
  ) {}

  begin(): void {
    const { notices, policies } = this.parts;
    notices.onWebhookDelivery(() => this.#look());
    repeat(
      LOOK_EVERY_MS,
      this.stopping,
      () => Promise.resolve(policies.current.hooks.size > 0 ? this.#look() : undefined),
      () => {},
    );
  }

  /** Stores a delivery to be run later. Returns false if it is a duplicate. */
  async accept(hook: Hook, digest: string, request: HookRequest): Promise<boolean> {
    const { records, policies, secrets, notices, metrics } = this.parts;
    const { tenant, room, name } = hook;
    const redactor = await secrets.loadRedactor({
      tenant,
      policy: policies.current.of({ tenant, name: room }),
    });
    const stored = await protectRequest(request, hook, secrets, redactor);
    const isNew = await fromStore(
      records.add({ tenant, room, hook: name, digest, operation: newOperationId() }, stored),
    );
    if (isNew) notices.publish({ kind: 'delivery', tenant, room });
    else metrics.deliveries.inc({ tenant, hook: name, result: 'repeated' });
    return isNew;
  }

  #look(): void {
    const { records, log } = this.parts;
    const warn = (error: unknown) => log.warn({ cause: messageOf(error) }, 'a webhook delivery is delayed');
    const run = async (delivery: Delivery) => {
      this.#underWay.add(delivery.id);
      const isDone = await this.#run(delivery).catch(warn);
      this.#underWay.delete(delivery.id);
      if (isDone) this.#look();
    };
    const isDue = ({ id, dueAt }: Delivery) =>
      !this.stopping.aborted && !this.#underWay.has(id) && dueAt <= Date.now();
    records.next().then((next) => next.filter(isDue).forEach((each) => void run(each)), warn);
  }

  async #run(delivery: Delivery): Promise<boolean> {
    const { records, serves, notices, metrics, log } = this.parts;
    const { tenant, room, hook, attempts } = delivery;
    const request = (await serves({ tenant, name: room })) && (await records.requestOf(delivery));
    if (!request) return false;
    const { post, status, code = '', message } = await this.#outcome(delivery, request);
    if (status === 'running') return false;
    if (status === 'refused' && PASSING.test(code) && attempts + 1 < MAX_ATTEMPTS) {
      // Keep the id unless an operation already has it: the store may have saved the start even though its response
      // was lost.
      const operation = (await this.parts.lookup.exists(delivery.operation))
        ? newOperationId()
        : delivery.operation;
      await records.postpone(delivery, {
        operation,
        dueAt: Date.now() + Math.min(1000 * 2 ** attempts, 60_000),
      });
      return false;
    }
    const rejection = await records.finish(delivery, post).catch(async (error: unknown) => {
      // A message that the store rejects must not block the webhook's later deliveries.
      if (!post || !isRejectedValue(error)) throw error;
      await records.finish(delivery, undefined);
      return error.message;
    });
    const hasRun = !rejection && (status === 'succeeded' || status === 'failed');
    const result = !hasRun ? 'failed' : post ? 'posted' : 'ignored';
    metrics.deliveries.inc({ tenant, hook, result });
    if (result === 'failed')
      log.warn({ tenant, hook, status, cause: rejection ?? message }, 'a webhook delivery failed');
    if (post) notices.publish({ kind: 'channel', tenant, room });
    return true;
  }

  async #outcome(
    { tenant, room, hook: name, operation: operationId }: Delivery,
    stored: StoredRequest,
  ): Promise<CallResult['data'] & { post?: Post }> {
    const { policies, calls, lookup, secrets } = this.parts;
    const policy = policies.current.of({ tenant, name: room });
    const hook = policy.hooks.get(name);
    if (hook?.tenant !== tenant || hook.room !== room)
      return { status: 'refused', code: 'not_found', message: 'The room no longer has the webhook.' };
    const role = policy.roles.get(hook.role);
    if (!role?.tools.has(hook.tool))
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
      const found = await lookup.find(caller, operationId).catch((error: unknown) => {
        if (!(error instanceof Refusal)) throw error;
      });
      if (found?.live) await settlesWithin(found.live.ended, FOREVER_MS, this.stopping);
      result = found ? await lookup.present(found, found.result()) : resultOfVerdict({ status: 'lost' }, 0);
    } else {
      const request = await restoreRequest(stored, hook, secrets).catch(verdictOfError);
      if (!request || 'status' in request) return request ?? INTERNAL_ERROR;
      const { body, env } = request;
      const context = {
        signal: new AbortController().signal,
        progress: NO_PROGRESS,
        untilEnd: true,
        unattended: true,
      };
      const bytes = Buffer.from(body, 'base64');
      const input = [...(policy.commands.get(hook.tool)?.parameters.values() ?? [])].find(
        ({ stdin }) => stdin,
      );
      const args = {
        ...hook.arguments,
        ...(input && { [input.name]: valueFromText(input, bytes.toString()) }),
      };
      // An object parameter is passed as it was validated, and not as the raw body, which could contain a key twice.
      const given = { operationId, stdin: input?.shape ? undefined : bytes, env };
      result = await calls.call(caller, hook.tool, args, { ...context, given });
    }
    const { data, attachments } = result;
    const printed =
      attachments?.flatMap((each) => (each.type === 'text' ? each.text : [])).join('\n') ??
      String(data.stdout);
    const output = data.status === 'succeeded' ? printed.trimEnd() : '';
    const text =
      Buffer.byteLength(output) > CHANNEL_LIMITS.bytes
        ? `${Buffer.from(output).toString('utf8', 0, CHANNEL_LIMITS.bytes - 8)}…`
        : output;
    return { ...data, post: text ? { author: subject, role: role.name, type: 'hook', text } : undefined };
  }
}
