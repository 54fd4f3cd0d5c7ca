import { sql } from 'kysely';
import type { Database } from '../database.ts';

const NOW = sql`(extract(epoch from statement_timestamp()) * 1000)::float8`;
const MINUTE = sql.lit(60_000);

/** A replica's request for some of a tenant's concurrency slots. */
export interface SlotRequest {
  tenant: string;
  replica: string;
  /** The number of slots that running calls hold. The replica keeps these even above the limit. */
  inUse: number;
  /** The total that the replica would like to hold. It gets as many of them as the limit allows. */
  wanted: number;
  limit: number;
}

/**
 * Counts each tenant's calls across all replicas, for the rate limit and the concurrency limit. Every change is a
 * single statement on a single row, so none needs an explicit lock.
 */
export class CallCountStore {
  constructor(private readonly db: Database) {}

  /**
   * Works like `RateLimiter.reserve`: returns how many milliseconds the call must wait, and reserves nothing if that
   * exceeds `maxWaitMs`. The row's `due_at` is the time for which the tenant's latest call was scheduled.
   */
  async reserveRate(
    tenant: string,
    callClass: string,
    perMinute: number,
    maxWaitMs: number,
  ): Promise<number> {
    const interval = sql`${60_000 / perMinute}::float8`;
    const nextDueAt = sql`greatest(rate.due_at, ${NOW} - ${MINUTE}) + ${interval}`;
    const reserved = await sql<{ wait: number }>`
      insert into call_rates as rate values (${tenant}, ${callClass}, ${NOW} - ${MINUTE} + ${interval})
      on conflict (tenant, lane) do update set due_at = ${nextDueAt} where ${nextDueAt} - ${NOW} <= ${maxWaitMs}
      returning due_at - ${NOW} as wait`.execute(this.db);
    if (reserved.rows[0]) return Math.max(0, reserved.rows[0].wait);
    const { rows } = await sql<{ wait: number }>`
      select ${nextDueAt} - ${NOW} as wait from call_rates as rate
      where tenant = ${tenant} and lane = ${callClass}`.execute(this.db);
    return Math.max(maxWaitMs + 1, rows[0]?.wait ?? 0);
  }

  /**
   * Updates and returns the number of the tenant's slots that the replica holds. The request has the replica's total
   * instead of a change, so a lost response does no lasting harm. The slots of replicas that have left are freed.
   */
  async syncSlots({ tenant, replica, inUse, wanted, limit }: SlotRequest): Promise<number> {
    const buildReplicaEntry = (heldByOthers: unknown) =>
      sql`jsonb_build_object(${replica}::text, greatest(${inUse}::int, least(${wanted}::int, ${limit}::bigint - ${heldByOthers})))`;
    const { rows } = await sql<{ held: number }>`
      insert into call_slots as slots values (${tenant}, ${buildReplicaEntry(sql.lit(0))})
      on conflict (tenant) do update set held = (
        select coalesce(jsonb_object_agg(key, value), '{}') || ${buildReplicaEntry(sql`coalesce(sum(value::int), 0)`)}
        from jsonb_each(slots.held) where key <> ${replica} and key in (select id from replicas))
      returning (held -> ${replica}::text)::int as held`.execute(this.db);
    return rows[0]?.held ?? inUse;
  }
}
