import { Kysely } from 'kysely';
import type { Database } from './database.ts';
import { isPostgresUrl } from './place.ts';
import { type PoolSettings, postgresDialect } from './postgres.ts';
import { sqliteDialect } from './sqlite.ts';
import type { Tables } from './tables.ts';

/** Runs `work` on a SQLite file or a PostgreSQL database as it is, without migrating it. */
export async function withDatabase<T>(
  place: string,
  work: (db: Database) => Promise<T>,
  pool: PoolSettings = { connections: 1 },
): Promise<T> {
  const dialect = isPostgresUrl(place) ? postgresDialect(place, pool) : sqliteDialect(place);
  const db = new Kysely<Tables>({ dialect });
  return work(db).finally(() => db.destroy());
}
