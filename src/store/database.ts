import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Kysely, PostgresAdapter, sql } from 'kysely';
import { codeOf } from '../errors.ts';
import type { Tables } from './tables.ts';

export type Database = Kysely<Tables>;

/** A gateway that freezes or vanishes must not keep its locks. Set for each transaction, so that a pooler can stand between. */
const BOUNDS = sql`select set_config('idle_in_transaction_session_timeout', '5s', true), set_config('lock_timeout', '10s', true)`;

const DEADLOCK = '40P01';
const TRIES = 3;

/** PostgreSQL's data exceptions, broken constraints, size limits and errors of triggers, and SQLite's like them. */
const REJECTED_VALUE = /^((22|23|54|P0)\w{3}$|SQLITE_(CONSTRAINT|MISMATCH|TOOBIG))/;

/** Whether a statement failed for a value in it, and so would fail again. The store itself may be well. */
export function isRejectedValue(error: unknown): error is Error {
  // The drivers and JSON throw these for a value that they cannot encode.
  return (
    error instanceof TypeError || error instanceof RangeError || REJECTED_VALUE.test(String(codeOf(error)))
  );
}

export function isPostgres<Schema>(db: Kysely<Schema>): boolean {
  return db.getExecutor().adapter instanceof PostgresAdapter;
}

/**
 * Every write that SQLite may meet goes through here. Its lock is then taken before any statement runs, which
 * matters: libsql leaves a statement that met a lock half run, and no later commit goes through.
 *
 * PostgreSQL ends a deadlock by rolling one side back. `work` then runs again, so it must change only the store.
 */
export async function write<T>(db: Database, work: (transaction: Database) => Promise<T>): Promise<T> {
  if (!isPostgres(db)) return db.transaction().execute(work);
  // Only at this level does a transaction that has waited for its turn see what the one before it wrote.
  const builder = db.transaction().setIsolationLevel('read committed');
  for (let tries = 1; ; tries++) {
    try {
      return await builder.execute((transaction) =>
        BOUNDS.execute(transaction).then(() => work(transaction)),
      );
    } catch (error) {
      if (codeOf(error) !== DEADLOCK || tries === TRIES) throw error;
    }
  }
}

/** For a single statement, which on PostgreSQL then takes one round trip and not three. */
export function writeOne<T>(db: Database, work: (db: Database) => Promise<T>): Promise<T> {
  return isPostgres(db) ? work(db) : write(db, work);
}

/** Makes transactions that name the same thing take turns, as all do on SQLite. */
export async function takeTurns(transaction: Database, name: string): Promise<void> {
  if (!isPostgres(transaction)) return;
  await sql`select pg_advisory_xact_lock(hashtextextended(current_schema() || ${` ${name}`}, 0))`.execute(
    transaction,
  );
}

/** Repeats a deletion of a bounded number of rows until none is left, letting calls through in between. */
export async function inBatches(
  db: Database,
  work: (transaction: Database) => Promise<number>,
): Promise<void> {
  const batch = (transaction: Database) => takeTurns(transaction, 'deleting').then(() => work(transaction));
  while ((await write(db, batch)) > 0) await nextTurn();
}
