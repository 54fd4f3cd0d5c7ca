import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { getErrorCode, getErrorMessage, WarroomError } from '../../errors.ts';
import { withDatabase } from '../../store/drivers/connect.ts';
import type { Database } from '../../store/database.ts';
import { readMoveMarker } from '../../store/sqlite-to-postgres/move-marker.ts';
import {
  hasMovedStore,
  moveToPostgres,
  revertToSqlite,
} from '../../store/sqlite-to-postgres/move-to-postgres.ts';
import { describePostgresUrl, isPostgresUrl } from '../../store/drivers/postgres-url.ts';
import { tryLockFile } from '../../store/drivers/sqlite.ts';
import { resolveStoreLocation } from '../data-directory.ts';
import { UsageError } from '../options.ts';

const POLL_INTERVAL_MS = 500;
/** How long a command waits for another process's move to finish. */
const OTHER_MOVE_TIMEOUT_MS = 3_600_000;

export interface SqliteFileOptions {
  data: string;
  file?: string;
  /** How long to wait for gateways to stop. */
  wait?: number;
}

export interface MoveTargetOptions {
  database: string;
}

export interface RevertOptions {
  database?: string;
  force?: boolean;
}

/** Retries `work` for up to `maxWaitMs` while it fails with `store_busy`. Prints the reason whenever it changes. */
async function retryWhileBusy<T>(maxWaitMs: number, work: () => T | Promise<T>): Promise<T> {
  const deadline = performance.now() + maxWaitMs;
  for (let lastReason; ; await sleep(POLL_INTERVAL_MS)) {
    try {
      return await work();
    } catch (error) {
      if (getErrorCode(error) !== 'store_busy' || performance.now() >= deadline) throw error;
      const reason = getErrorMessage(error);
      if (reason !== lastReason) console.error(`Waiting: ${reason}.`);
      lastReason = reason;
    }
  }
}

async function withLock<T>(
  file: string,
  busyMessage: string,
  maxWaitMs: number,
  work: () => Promise<T>,
): Promise<T> {
  const lock = await retryWhileBusy(
    maxWaitMs,
    () => tryLockFile(file) ?? Promise.reject(new WarroomError('store_busy', busyMessage)),
  );
  return work().finally(lock.release);
}

/**
 * Runs `work` with exclusive access to the SQLite file. It takes a lock for moves before the gateway's lock, so that a
 * concurrent move is never mistaken for a running gateway.
 */
function withLockedSqliteFile<T>(
  file: string,
  maxWaitMs: number,
  work: (db: Database) => Promise<T>,
): Promise<T> {
  return withLock(`${file}.move.lock`, 'another move is under way', OTHER_MOVE_TIMEOUT_MS, () =>
    withLock(`${file}.lock`, 'a gateway is using the file. Stop it first', maxWaitMs, () =>
      withDatabase(file, work),
    ),
  );
}

function findSqliteFile({ data, file }: SqliteFileOptions): string {
  const path = file === undefined ? resolveStoreLocation({ data }) : resolve(file);
  if (existsSync(path)) return path;
  // Do not print the value: it may be a database URL that was passed by mistake, and contain a password.
  if (file?.includes('://')) throw new UsageError('--file takes the path of a SQLite file.');
  throw new WarroomError(
    'not_found',
    `There is no store at ${path}. Pass the same --data as the gateway, or --file.`,
  );
}

/** Returns the database's URL without its credentials. Throws if it is not a PostgreSQL URL. */
function describeTarget({ database }: MoveTargetOptions): string {
  if (isPostgresUrl(database)) return describePostgresUrl(database);
  throw new UsageError('--database takes postgres://USER:PASSWORD@HOST/NAME here.');
}

const rejectAsUnavailable = (action: string) => (cause: unknown) =>
  Promise.reject(
    new WarroomError('store_unavailable', `Cannot ${action}: ${getErrorMessage(cause)}.`, { cause }),
  );

export async function runStoreMoveCommand(options: SqliteFileOptions & MoveTargetOptions): Promise<void> {
  const { database, wait = 0 } = options;
  const [target, file] = [describeTarget(options), findSqliteFile(options)];
  const copiedTables = await withLockedSqliteFile(file, wait, (source) =>
    withDatabase(database, (db) => retryWhileBusy(wait, () => moveToPostgres(source, db, target))),
  ).catch(rejectAsUnavailable(`move ${file} to ${target}`));
  if (!copiedTables) return console.error(`${file} is already moved to ${target}.`);
  for (const { table, rows, repairedTexts } of copiedTables) {
    console.log(`${table}\t${rows}`);
    if (repairedTexts > 0)
      console.error(`In ${table}, ${repairedTexts} texts held NUL or invalid UTF-8, which became U+FFFD.`);
  }
  console.error(
    `Moved ${file} to ${target}. Start the gateways with that --database, and with the signing key and the vault key that they had.`,
  );
}

export async function runStoreRevertCommand(options: SqliteFileOptions & RevertOptions): Promise<void> {
  const file = findSqliteFile(options);
  const marker = await withDatabase(file, readMoveMarker).catch(rejectAsUnavailable(`read ${file}`));
  if (!marker) return console.error(`${file} is not marked as moved, and can be served as it is.`);
  const database = options.force ? undefined : options.database;
  if (!options.force && !isPostgresUrl(database ?? ''))
    throw new UsageError(
      `Pass ${marker.target} as --database, so that it is taken out of service. If that database is lost, pass --force.`,
    );
  const { wait = 0 } = options;
  await withLockedSqliteFile(file, wait, (source) =>
    database
      ? withDatabase(database, (db) => retryWhileBusy(wait, () => revertToSqlite(source, db)))
      : revertToSqlite(source, undefined),
  ).catch(rejectAsUnavailable(`revert ${file}`));
  console.error(
    `${file} can be served again, as it was before the move. Start the gateway without --database.`,
  );
}

export async function runStoreWaitCommand(options: MoveTargetOptions & { timeout: number }): Promise<void> {
  const target = describeTarget(options);
  await retryWhileBusy(options.timeout, async () => {
    if (await withDatabase(options.database, hasMovedStore, { connections: 1, statementTimeoutMs: 15_000 }))
      return;
    throw new WarroomError('store_busy', '"warroom store move" has not finished');
  }).catch(rejectAsUnavailable(`use ${target}`));
  console.error(`${target} holds the moved store.`);
}
