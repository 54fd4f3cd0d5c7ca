import { Refusal } from '../errors.ts';
import { countOf, tooMany } from './bounds.ts';
import { append, type Post } from './channel-records.ts';
import { type Database, inBatches, takeTurns, write, writeOne } from './database.ts';

export const DELIVERY_LIMITS = { bytes: 5 * 2 ** 20, waiting: 200, aMinute: 600, retainMs: 30 * 86_400_000 };

/** The parts of a webhook's HTTP request that are passed to its command. */
export interface HookRequest {
  /** The request body, as base64. */
  body: string;
  env: Record<string, string>;
}

/** A request as it is stored. One that contains a secret is encrypted. */
export type StoredRequest = HookRequest | { encrypted: string };

/** A webhook request that was accepted and is queued for processing. */
export interface Delivery {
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
export class DeliveryRecords {
  constructor(private readonly db: Database) {}

  /** Queues a delivery, or returns false if it is a duplicate. Throws a `Refusal` if the webhook is at a limit. */
  add(
    delivery: Pick<Delivery, 'tenant' | 'hook' | 'room' | 'operation'> & { digest: string },
    request: StoredRequest,
  ): Promise<boolean> {
    const { tenant, hook, digest } = delivery;
    return write(this.db, async (db) => {
      await takeTurns(db, `deliveries ${tenant} ${hook}`);
      const own = db.selectFrom('deliveries').where((row) => row.and({ tenant, hook }));
      if ((await countOf(own.where('digest', '=', digest))) > 0) return false;
      const { aMinute, waiting } = DELIVERY_LIMITS;
      if ((await countOf(own.where('at', '>', Date.now() - 60_000))) >= aMinute)
        throw tooMany('deliveries per webhook', aMinute);
      if ((await countOf(own.where('request', 'is not', null))) >= waiting)
        throw new Refusal('rate_limited', `${waiting} deliveries are waiting for this webhook.`, {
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
  next(): Promise<Delivery[]> {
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
  async requestOf({ id, operation }: Delivery): Promise<StoredRequest | undefined> {
    const row = await this.db
      .selectFrom('deliveries')
      .select('request')
      .where((each) => each.and({ id, operation }))
      .executeTakeFirst();
    // The cast is safe, because `add` wrote the request.
    return row?.request ? (JSON.parse(row.request) as StoredRequest) : undefined;
  }

  /** Counts an attempt, and schedules the next one. */
  async postpone(
    { id, operation, attempts }: Delivery,
    next: { operation: string; dueAt: number },
  ): Promise<void> {
    const change = { operation: next.operation, due_at: next.dueAt, attempts: attempts + 1 };
    await writeOne(this.db, (db) =>
      db
        .updateTable('deliveries')
        .set(change)
        .where((row) => row.and({ id, operation }))
        .execute(),
    );
  }

  /** Marks the delivery as finished and posts its message to the room's channel, atomically and at most once. */
  finish({ id, tenant, room }: Delivery, post: Post | undefined): Promise<void> {
    return write(this.db, async (db) => {
      const { numUpdatedRows } = await db
        .updateTable('deliveries')
        .set({ request: null })
        .where('id', '=', id)
        .where('request', 'is not', null)
        .executeTakeFirst();
      if (numUpdatedRows > 0 && post) await append(db, { tenant, name: room }, post);
    });
  }

  /** Deletes the deliveries that are older than the retention period. */
  expire(): Promise<void> {
    const before = Date.now() - DELIVERY_LIMITS.retainMs;
    return inBatches(this.db, async (db) => {
      const old = db.selectFrom('deliveries').select('id').where('at', '<', before).limit(1000);
      return Number(
        (await db.deleteFrom('deliveries').where('id', 'in', old).executeTakeFirst()).numDeletedRows,
      );
    });
  }
}
