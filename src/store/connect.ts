import { Kysely } from 'kysely';
import type { Database } from './database.ts';
import { isPostgresUrl } from './place.ts';
import { type PoolSettings, postgresDialect } from './postgres.ts';
import { sqliteDialect } from './sqlite.ts';
import type { Tables } from './tables.ts';

/** Opens a database without migrating it. `location` is the path of a SQLite file or a PostgreSQL URL. */
export function connect(place: string, pool: PoolSettings): Database {
  const dialect = isPostgresUrl(place) ? postgresDialect(place, pool) : sqliteDialect(place);
  return new Kysely<Tables>({ dialect });
}

/** Connects, runs `work`, and closes the connection. */
export async function withDatabase<T>(
  place: string,
  work: (db: Database) => Promise<T>,
  pool: PoolSettings = { connections: 1 },
): Promise<T> {
  const db = connect(place, pool);
  return work(db).finally(() => db.destroy());
}
