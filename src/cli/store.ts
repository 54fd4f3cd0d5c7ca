import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf, WarroomError } from '../errors.ts';
import { withDatabase } from '../store/connect.ts';
import type { Database } from '../store/database.ts';
import { readMoveMarker } from '../store/move-marker.ts';
import { holdsMovedStore, moveStore, revertMove } from '../store/move.ts';
import { describePostgres, isPostgresUrl } from '../store/place.ts';
import { tryLock } from '../store/sqlite.ts';
import { storePlace } from './data-folder.ts';
import { UsageError } from './options.ts';

const POLL_MS = 500;
/** How long a command waits for another process's move to finish. */
const OTHER_MOVE_MS = 3_600_000;

export interface FileOptions {
  data: string;
  file?: string;
  /** How long to wait for gateways to stop. */
  wait?: number;
}

export interface TargetOptions {
  database: string;
}

export interface RevertOptions {
  database?: string;
  force?: boolean;
}

/** Retries `work` for up to `maxWaitMs` while it fails with `store_busy`. Prints the reason whenever it changes. */
async function whileBusy<T>(ms: number, work: () => T | Promise<T>): Promise<T> {
  const deadline = performance.now() + ms;
  for (let told; ; await sleep(POLL_MS)) {
    try {
      return await work();
    } catch (error) {
      if (codeOf(error) !== 'store_busy' || performance.now() >= deadline) throw error;
      const reason = messageOf(error);
      if (reason !== told) console.error(`Waiting: ${reason}.`);
      told = reason;
    }
  }
}

async function withLock<T>(file: string, held: string, ms: number, work: () => Promise<T>): Promise<T> {
  const lock = await whileBusy(
    ms,
    () => tryLock(file) ?? Promise.reject(new WarroomError('store_busy', held)),
  );
  return work().finally(lock.release);
}

/**
 * Runs `work` with exclusive access to the SQLite file. It takes a lock for moves before the gateway's lock, so that a
 * concurrent move is never mistaken for a running gateway.
 */
function withFile<T>(file: string, waitMs: number, work: (db: Database) => Promise<T>): Promise<T> {
  return withLock(`${file}.move.lock`, 'another move is under way', OTHER_MOVE_MS, () =>
    withLock(`${file}.lock`, 'a gateway is using the file. Stop it first', waitMs, () =>
      withDatabase(file, work),
    ),
  );
}

function findFile({ data, file }: FileOptions): string {
  const path = file === undefined ? storePlace({ data }) : resolve(file);
  if (existsSync(path)) return path;
  // Do not print the value: it may be a database URL that was passed by mistake, and contain a password.
  if (file?.includes('://')) throw new UsageError('--file takes the path of a SQLite file.');
  throw new WarroomError(
    'not_found',
    `There is no store at ${path}. Pass the same --data as the gateway, or --file.`,
  );
}

/** Returns the database's URL without its credentials. Throws if it is not a PostgreSQL URL. */
function describeTarget({ database }: TargetOptions): string {
  if (isPostgresUrl(database)) return describePostgres(database);
  throw new UsageError('--database takes postgres://USER:PASSWORD@HOST/NAME here.');
}

const failure = (what: string) => (cause: unknown) =>
  Promise.reject(new WarroomError('store_unavailable', `Cannot ${what}: ${messageOf(cause)}.`, { cause }));

export async function move(options: FileOptions & TargetOptions): Promise<void> {
  const { database, wait = 0 } = options;
  const [target, file] = [describeTarget(options), findFile(options)];
  const copied = await withFile(file, wait, (source) =>
    withDatabase(database, (db) => whileBusy(wait, () => moveStore(source, db, target))),
  ).catch(failure(`move ${file} to ${target}`));
  if (!copied) return console.error(`${file} is already moved to ${target}.`);
  for (const { table, rows, repairedTexts } of copied) {
    console.log(`${table}\t${rows}`);
    if (repairedTexts > 0)
      console.error(`In ${table}, ${repairedTexts} texts held NUL or invalid UTF-8, which became U+FFFD.`);
  }
  console.error(
    `Moved ${file} to ${target}. Start the gateways with that --database, and with the signing key and the vault key that they had.`,
  );
}

export async function revert(options: FileOptions & RevertOptions): Promise<void> {
  const file = findFile(options);
  const marker = await withDatabase(file, readMoveMarker).catch(failure(`read ${file}`));
  if (!marker) return console.error(`${file} is not marked as moved, and can be served as it is.`);
  const database = options.force ? undefined : options.database;
  if (!options.force && !isPostgresUrl(database ?? ''))
    throw new UsageError(
      `Pass ${marker.target} as --database, so that it is taken out of service. If that database is lost, pass --force.`,
    );
  const { wait = 0 } = options;
  await withFile(file, wait, (source) =>
    database
      ? withDatabase(database, (db) => whileBusy(wait, () => revertMove(source, db)))
      : revertMove(source, undefined),
  ).catch(failure(`revert ${file}`));
  console.error(
    `${file} can be served again, as it was before the move. Start the gateway without --database.`,
  );
}

export async function waitForMove(options: TargetOptions & { timeout: number }): Promise<void> {
  const target = describeTarget(options);
  await whileBusy(options.timeout, async () => {
    if (await withDatabase(options.database, holdsMovedStore, { connections: 1, statementMs: 15_000 }))
      return;
    throw new WarroomError('store_busy', '"warroom store move" has not finished');
  }).catch(failure(`use ${target}`));
  console.error(`${target} holds the moved store.`);
}
