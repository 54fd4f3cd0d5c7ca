import { Refusal } from '../../errors.ts';
import { countRows, rateLimitRefusal } from '../query-helpers.ts';
import { appendMessage, type ChannelPost } from './channel-store.ts';
import {
  type Database,
  deleteInBatches,
  takeAdvisoryLock,
  writeTransaction,
  writeStatement,
} from '../database.ts';

export const DELIVERY_LIMITS = {
  maxBodyBytes: 5 * 2 ** 20,
  maxPending: 200,
  maxPerMinute: 600,
  retainMs: 30 * 86_400_000,
};

/** The parts of a webhook's HTTP request that are passed to its command. */
export interface WebhookRequest {
  /** The request body, as base64. */
  body: string;
  env: Record<string, string>;
}

/** A request as it is stored. One that contains a secret is encrypted. */
export type StoredWebhookRequest = WebhookRequest | { encrypted: string };

/** A webhook request that was accepted and is queued for processing. */
export interface WebhookDelivery {
  id: number;
  tenant: string;
  /** The webhook's name. */
  hook: string;
  room: string;
  /** The id of the delivery's operation. It is chosen in advance, which ensures that the operation runs only once. */
  operation: string;
  attempts: number;
  /** The earliest time for the next attempt. */
  dueAt: number;
}

/**
 * Stores the queue of webhook deliveries. When a delivery is finished its request is deleted, but its digest stays so
 * that duplicates are recognized.
 */
export class WebhookDeliveryStore {
  constructor(private readonly db: Database) {}

  /** Queues a delivery, or returns false if it is a duplicate. Throws a `Refusal` if the webhook is at a limit. */
  add(
    delivery: Pick<WebhookDelivery, 'tenant' | 'hook' | 'room' | 'operation'> & { digest: string },
    request: StoredWebhookRequest,
  ): Promise<boolean> {
    const { tenant, hook, digest } = delivery;
    return writeTransaction(this.db, async (db) => {
      await takeAdvisoryLock(db, `deliveries ${tenant} ${hook}`);
      const webhookRows = db.selectFrom('deliveries').where((row) => row.and({ tenant, hook }));
      if ((await countRows(webhookRows.where('digest', '=', digest))) > 0) return false;
      const { maxPerMinute, maxPending } = DELIVERY_LIMITS;
      if ((await countRows(webhookRows.where('at', '>', Date.now() - 60_000))) >= maxPerMinute)
        throw rateLimitRefusal('deliveries per webhook', maxPerMinute);
      if ((await countRows(webhookRows.where('request', 'is not', null))) >= maxPending)
        throw new Refusal('rate_limited', `${maxPending} deliveries are waiting for this webhook.`, {
          retryAfterSeconds: 30,
        });
      await db
        .insertInto('deliveries')
        .values({ ...delivery, request: JSON.stringify(request), at: Date.now(), attempts: 0, due_at: 0 })
        .execute();
      return true;
    });
  }

  /** Returns the oldest unfinished delivery of each webhook. */
  listNextPending(): Promise<WebhookDelivery[]> {
    const oldest = this.db
      .selectFrom('deliveries')
      .select(({ fn }) => fn.min('id').as('id'))
      .where('request', 'is not', null)
      .groupBy(['tenant', 'hook']);
    return this.db
      .selectFrom('deliveries')
      .select(['id', 'tenant', 'hook', 'room', 'operation', 'attempts', 'due_at as dueAt'])
      .where('id', 'in', oldest)
      .execute();
  }

  /** Returns `undefined` if the delivery has since been finished, or been given another operation id. */
  async readRequest({ id, operation }: WebhookDelivery): Promise<StoredWebhookRequest | undefined> {
    const row = await this.db
      .selectFrom('deliveries')
      .select('request')
      .where((row) => row.and({ id, operation }))
      .executeTakeFirst();
    // The cast is safe, because `add` wrote the request.
    return row?.request ? (JSON.parse(row.request) as StoredWebhookRequest) : undefined;
  }

  /** Counts an attempt, and schedules the next one. */
  async postpone(
    { id, operation, attempts }: WebhookDelivery,
    retry: { operation: string; dueAt: number },
  ): Promise<void> {
    const change = { operation: retry.operation, due_at: retry.dueAt, attempts: attempts + 1 };
    await writeStatement(this.db, (db) =>
      db
        .updateTable('deliveries')
        .set(change)
        .where((row) => row.and({ id, operation }))
        .execute(),
    );
  }

  /** Marks the delivery as finished and posts its message to the room's channel, atomically and at most once. */
  finish({ id, tenant, room }: WebhookDelivery, post: ChannelPost | undefined): Promise<void> {
    return writeTransaction(this.db, async (db) => {
      const { numUpdatedRows } = await db
        .updateTable('deliveries')
        .set({ request: null })
        .where('id', '=', id)
        .where('request', 'is not', null)
        .executeTakeFirst();
      if (numUpdatedRows > 0 && post) await appendMessage(db, { tenant, name: room }, post);
    });
  }

  /** Deletes the deliveries that are older than the retention period. */
  expire(): Promise<void> {
    const before = Date.now() - DELIVERY_LIMITS.retainMs;
    return deleteInBatches(this.db, async (db) => {
      const expired = db.selectFrom('deliveries').select('id').where('at', '<', before).limit(1000);
      return Number(
        (await db.deleteFrom('deliveries').where('id', 'in', expired).executeTakeFirst()).numDeletedRows,
      );
    });
  }
}
