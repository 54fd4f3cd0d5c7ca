import { sql } from 'kysely';
import { Refusal } from '../../errors.ts';
import { sanitizeText, countRows, rateLimitRefusal } from '../query-helpers.ts';
import {
  type Database,
  isPostgres,
  takeAdvisoryLock,
  writeTransaction,
  writeStatement,
} from '../database.ts';

export const MEMORY_LIMITS = {
  maxTextBytes: 16 * 1024,
  maxPerTenant: 10_000,
  maxPerMinute: 300,
  retainMs: 365 * 86_400_000,
};
const MAX_QUERY_WORDS = 32;
/**
 * This prefix followed by a tenant's name is a key in the `settings` table. The value lists the times at which the
 * tenant last published memories, newest first.
 */
const PUBLISH_TIMES_PREFIX = 'memories published by ';

/** A note that an agent published for the tenant's other agents to find. */
export interface AgentMemory {
  title: string;
  text: string;
  tags: string[];
  author: string;
  role: string;
  room: string;
}

/** Stores each tenant's memories, and searches them with the database's full-text search. */
export class AgentMemoryStore {
  constructor(private readonly db: Database) {}

  /**
   * Stores a memory, and returns true if it replaced one with the same title. Throws a `Refusal` if the tenant
   * publishes too often or has too many memories.
   */
  publish(tenant: string, { role, room, tags, ...freeText }: AgentMemory): Promise<boolean> {
    const [title, text, author] = [
      sanitizeText(freeText.title),
      sanitizeText(freeText.text),
      sanitizeText(freeText.author),
    ];
    return writeTransaction(this.db, async (db) => {
      await takeAdvisoryLock(db, `memory ${tenant}`);
      await enforcePublishRate(db, tenant);
      const replaced = await deleteMemory(db, tenant, title);
      if (
        (await countRows(db.selectFrom('memories').where('tenant', '=', tenant))) >=
        MEMORY_LIMITS.maxPerTenant
      )
        throw new Refusal(
          'quota_exceeded',
          `The tenant has ${MEMORY_LIMITS.maxPerTenant} memories. Delete some, or replace one by its title.`,
        );
      await db
        .insertInto('memories')
        .values({ tenant, title, text, tags: tags.join(' '), author, role, room, at: Date.now() })
        .execute();
      return replaced;
    });
  }

  /** Returns the memories that contain any word of the query, best match first. The query has no operators. */
  async search(tenant: string, query: string, limit: number): Promise<(AgentMemory & { at: string })[]> {
    const words = query.match(/[\p{L}\p{N}\p{M}]+/gu)?.slice(0, MAX_QUERY_WORDS) ?? [];
    if (words.length === 0) return [];
    const tenantRows = this.db.selectFrom('memories').selectAll('memories').where('tenant', '=', tenant);
    const postgresQuery = sql`to_tsquery('english', ${words.join(' | ')})`;
    const sqliteHits = sql<{
      id: number;
      score: number;
    }>`(select rowid as id, bm25(memory_words, 5, 5, 1) as score from memory_words where memory_words match ${words.map((word) => `"${word}"`).join(' OR ')})`;
    const ranked = isPostgres(this.db)
      ? tenantRows
          .where(sql<boolean>`words @@ ${postgresQuery}`)
          .orderBy(sql`ts_rank(words, ${postgresQuery})`, 'desc')
          .orderBy('at', 'desc')
          .limit(limit)
      : tenantRows
          .innerJoin(sqliteHits.as('hits'), 'hits.id', 'memories.id')
          .orderBy('score')
          .orderBy('at', 'desc')
          .limit(limit);
    return (await ranked.execute()).map(({ title, text, tags, author, role, room, at }) => ({
      title,
      text,
      tags: tags.match(/\S+/g) ?? [],
      author,
      role,
      room,
      at: new Date(at).toISOString(),
    }));
  }

  /** Returns false if there was no such memory. */
  remove(tenant: string, title: string): Promise<boolean> {
    return writeStatement(this.db, (db) => deleteMemory(db, tenant, sanitizeText(title)));
  }

  /** Deletes the memories that are older than the retention period, and rate-limit entries older than a minute. */
  async expire(): Promise<void> {
    await writeStatement(this.db, (db) =>
      db
        .deleteFrom('memories')
        .where('at', '<', Date.now() - MEMORY_LIMITS.retainMs)
        .execute(),
    );
    // The timestamps all have the same number of digits, so they can be compared as text.
    await writeStatement(this.db, (db) =>
      db
        .deleteFrom('settings')
        .where('name', 'like', `${PUBLISH_TIMES_PREFIX}%`)
        .where('value', '<', String(Date.now() - 60_000))
        .execute(),
    );
  }
}

/**
 * Counts a publication against the tenant's rate limit, and throws a `Refusal` if the limit is reached. Counting the
 * rows of `memories` would not work, because a replaced or deleted memory leaves no row.
 */
async function enforcePublishRate(db: Database, tenant: string): Promise<void> {
  const [name, now] = [PUBLISH_TIMES_PREFIX + tenant, Date.now()];
  const row = await db.selectFrom('settings').select('value').where('name', '=', name).executeTakeFirst();
  const recentTimes = row?.value.split(' ').filter((at) => Number(at) > now - 60_000) ?? [];
  if (recentTimes.length >= MEMORY_LIMITS.maxPerMinute)
    throw rateLimitRefusal('memories per tenant', MEMORY_LIMITS.maxPerMinute);
  const value = [now, ...recentTimes].join(' ');
  await db
    .insertInto('settings')
    .values({ name, value })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value }))
    .execute();
}

async function deleteMemory(db: Database, tenant: string, title: string): Promise<boolean> {
  return (
    (
      await db
        .deleteFrom('memories')
        .where((row) => row.and({ tenant, title }))
        .executeTakeFirst()
    ).numDeletedRows > 0
  );
}
