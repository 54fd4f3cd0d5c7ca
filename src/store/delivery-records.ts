import { Refusal } from '../errors.ts';
import { countOf, tooMany } from './bounds.ts';
import { append, type Post } from './channel-records.ts';
import { type Database, inBatches, takeTurns, write, writeOne } from './database.ts';

export const DELIVERY_LIMITS = { bytes: 5 * 2 ** 20, waiting: 200, aMinute: 600, retainMs: 30 * 86_400_000 };

export interface HookRequest {
  /** As base64. */
  body: string;
  env: Record<string, string>;
}

/** A request that holds a secret is stored encrypted. */
export type StoredRequest = HookRequest | { encrypted: string };

export interface Delivery {
  id: number;
  tenant: string;
  hook: string;
  room: string;
  /** The id that its operation has or will have, by which it runs only once. */
  operation: string;
  attempts: number;
  dueAt: number;
}

/** A delivery keeps its request until it is done, and then only its digest. */
export class DeliveryRecords {
  constructor(private readonly db: Database) {}

  /** False for one that has come before. */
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
        throw tooMany('deliveries to a hook', aMinute);
      if ((await countOf(own.where('request', 'is not', null))) >= waiting)
        throw new Refusal('rate_limited', `${waiting} deliveries are waiting for this hook.`, {
          retryAfterSeconds: 30,
        });
      await db
        .insertInto('deliveries')
        .values({ ...delivery, request: JSON.stringify(request), at: Date.now(), attempts: 0, due_at: 0 })
        .execute();
      return true;
    });
  }

  /** Of each hook, the oldest that is not done. */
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

  async requestOf({ id, operation }: Delivery): Promise<StoredRequest | undefined> {
    const row = await this.db
      .selectFrom('deliveries')
      .select('request')
      .where((each) => each.and({ id, operation }))
      .executeTakeFirst();
    // The cast is safe: `add` wrote it.
    return row?.request ? (JSON.parse(row.request) as StoredRequest) : undefined;
  }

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

  /** It is done and its message is posted in one step, and only once. */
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
