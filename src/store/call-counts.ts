import { sql } from 'kysely';
import type { Database } from './database.ts';

const NOW = sql`(extract(epoch from statement_timestamp()) * 1000)::float8`;
const MINUTE = sql.lit(60_000);

export interface SlotRequest {
  tenant: string;
  replica: string;
  /** The replica keeps this many whatever the limit is, and gets up to `wanted` where they are free. */
  inUse: number;
  wanted: number;
  limit: number;
}

/** Each tenant's calls over all replicas. Every change is one statement on one row, so none needs a lock. */
export class CallCounts {
  constructor(private readonly db: Database) {}

  /** As `Allowance.book`. A row holds the time at which the tenant's latest turn was due. */
  async book(tenant: string, lane: string, perMinute: number, patienceMs: number): Promise<number> {
    const step = sql`${60_000 / perMinute}::float8`;
    const next = sql`greatest(rate.due_at, ${NOW} - ${MINUTE}) + ${step}`;
    const booked = await sql<{ wait: number }>`
      insert into call_rates as rate values (${tenant}, ${lane}, ${NOW} - ${MINUTE} + ${step})
      on conflict (tenant, lane) do update set due_at = ${next} where ${next} - ${NOW} <= ${patienceMs}
      returning due_at - ${NOW} as wait`.execute(this.db);
    if (booked.rows[0]) return Math.max(0, booked.rows[0].wait);
    const { rows } = await sql<{ wait: number }>`
      select ${next} - ${NOW} as wait from call_rates as rate
      where tenant = ${tenant} and lane = ${lane}`.execute(this.db);
    return Math.max(patienceMs + 1, rows[0]?.wait ?? 0);
  }

  /**
   * Gives how many of the tenant's slots the replica now holds. It states its whole count each time,
   * so a lost answer does no lasting harm, and the counts of replicas that have gone are dropped.
   */
  async holdSlots({ tenant, replica, inUse, wanted, limit }: SlotRequest): Promise<number> {
    const own = (taken: unknown) =>
      sql`jsonb_build_object(${replica}::text, greatest(${inUse}::int, least(${wanted}::int, ${limit}::bigint - ${taken})))`;
    const { rows } = await sql<{ held: number }>`
      insert into call_slots as slots values (${tenant}, ${own(sql.lit(0))})
      on conflict (tenant) do update set held = (
        select coalesce(jsonb_object_agg(key, value), '{}') || ${own(sql`coalesce(sum(value::int), 0)`)}
        from jsonb_each(slots.held) where key <> ${replica} and key in (select id from replicas))
      returning (held -> ${replica}::text)::int as held`.execute(this.db);
    return rows[0]?.held ?? inUse;
  }
}
