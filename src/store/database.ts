import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Kysely } from 'kysely';
import type { Tables } from './tables.ts';

export type Database = Kysely<Tables>;

/**
 * Every write goes through here. The lock is then taken before any statement runs, which matters:
 * libsql leaves a statement that met a lock half run, and no later commit goes through.
 */
export function write<T>(db: Database, work: (transaction: Database) => Promise<T>): Promise<T> {
  return db.transaction().execute(work);
}

/** Repeats a deletion of a bounded number of rows until none is left, letting calls through in between. */
export async function inBatches(
  db: Database,
  work: (transaction: Database) => Promise<number>,
): Promise<void> {
  while ((await write(db, work)) > 0) await nextTurn();
}
