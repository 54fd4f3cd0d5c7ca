import { Kysely } from 'kysely';
import type { Database } from '../database.ts';
import { isPostgresUrl } from './postgres-url.ts';
import { type PoolSettings, createPostgresDialect } from './postgres.ts';
import { createSqliteDialect } from './sqlite.ts';
import type { Tables } from '../tables.ts';

/** Opens a database without migrating it. `location` is the path of a SQLite file or a PostgreSQL URL. */
export function connectDatabase(location: string, pool: PoolSettings): Database {
  const dialect = isPostgresUrl(location)
    ? createPostgresDialect(location, pool)
    : createSqliteDialect(location);
  return new Kysely<Tables>({ dialect });
}

/** Connects, runs `work`, and closes the connection. */
export async function withDatabase<T>(
  location: string,
  work: (db: Database) => Promise<T>,
  pool: PoolSettings = { connections: 1 },
): Promise<T> {
  const db = connectDatabase(location, pool);
  return work(db).finally(() => db.destroy());
}
