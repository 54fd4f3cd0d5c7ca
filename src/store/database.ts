import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Kysely, PostgresAdapter, sql } from 'kysely';
import { getErrorCode } from '../errors.ts';
import type { Tables } from './tables.ts';

export type Database = Kysely<Tables>;

/**
 * Sets timeouts so that a gateway that freezes or disappears does not keep its locks. They are set per transaction
 * instead of per session, so that they also work through a connection pooler.
 */
const SET_TIMEOUTS = sql`select set_config('idle_in_transaction_session_timeout', '5s', true), set_config('lock_timeout', '10s', true)`;

const DEADLOCK_CODE = '40P01';
const MAX_ATTEMPTS = 3;

/**
 * Matches PostgreSQL's codes for data exceptions, constraint violations, size limits and trigger errors, and the
 * equivalent SQLite codes.
 */
const REJECTED_VALUE_CODES = /^((22|23|54|P0)\w{3}$|SQLITE_(CONSTRAINT|MISMATCH|TOOBIG))/;

/** Returns whether a statement failed because of one of its values. A retry would fail even if the store is healthy. */
export function isRejectedValueError(error: unknown): error is Error {
  // The drivers and `JSON.stringify` throw a TypeError or a RangeError for a value that they cannot encode.
  return (
    error instanceof TypeError ||
    error instanceof RangeError ||
    REJECTED_VALUE_CODES.test(String(getErrorCode(error)))
  );
}

export function isPostgres<Schema>(db: Kysely<Schema>): boolean {
  return db.getExecutor().adapter instanceof PostgresAdapter;
}

/**
 * Runs `work` in a write transaction. Every write that can run on SQLite must use this function, so that the write
 * lock is taken before any statement runs. If a statement hits another process's lock instead, libsql leaves it
 * unfinished, and every later commit fails.
 *
 * PostgreSQL resolves a deadlock by rolling one transaction back. `work` is then retried, so it must have no side
 * effects outside the database.
 */
export async function writeTransaction<T>(
  db: Database,
  work: (transaction: Database) => Promise<T>,
): Promise<T> {
  if (!isPostgres(db)) return db.transaction().execute(work);
  // Only at this isolation level does a transaction that waited for a lock see what the lock's last holder wrote.
  const builder = db.transaction().setIsolationLevel('read committed');
  for (let attempt = 1; ; attempt++) {
    try {
      return await builder.execute((transaction) =>
        SET_TIMEOUTS.execute(transaction).then(() => work(transaction)),
      );
    } catch (error) {
      if (getErrorCode(error) !== DEADLOCK_CODE || attempt === MAX_ATTEMPTS) throw error;
    }
  }
}

/** Runs a write that is a single statement. On PostgreSQL it skips the transaction: one round trip instead of three. */
export function writeStatement<T>(db: Database, work: (db: Database) => Promise<T>): Promise<T> {
  return isPostgres(db) ? work(db) : writeTransaction(db, work);
}

/**
 * Takes a lock on `name` until the transaction ends, so that transactions with the same name run one at a time. It does
 * nothing on SQLite, where all transactions already do.
 */
export async function takeAdvisoryLock(transaction: Database, name: string): Promise<void> {
  if (!isPostgres(transaction)) return;
  await sql`select pg_advisory_xact_lock(hashtextextended(current_schema() || ${` ${name}`}, 0))`.execute(
    transaction,
  );
}

/**
 * Repeats `deleteBatch`, which returns how many rows it deleted, until it returns 0. Each batch has its own
 * transaction, and other calls can run between batches.
 */
export async function deleteInBatches(
  db: Database,
  deleteBatch: (transaction: Database) => Promise<number>,
): Promise<void> {
  const runBatch = (transaction: Database) =>
    takeAdvisoryLock(transaction, 'deleting').then(() => deleteBatch(transaction));
  while ((await writeTransaction(db, runBatch)) > 0) await nextTurn();
}
