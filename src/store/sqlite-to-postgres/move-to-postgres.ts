/**
 * Implements `warroom store move`, which moves a SQLite store to PostgreSQL, and `warroom store revert`, which undoes
 * that. The caller must ensure that no gateway and no other move is using the SQLite file.
 */
import { sql } from 'kysely';
import { getErrorMessage, WarroomError } from '../../errors.ts';
import { findTablesWithData, listTables, readSettings } from '../introspection.ts';
import { type CopiedTable, copyTable } from './copy-table.ts';
import { type Database, writeTransaction } from '../database.ts';
import { migrateToLatest } from '../migrations/index.ts';
import { clearMoveMarker, readMoveMarker, writeMoveMarker } from './move-marker.ts';
import { NEVER_SERVED_SETTING, REVERTED_SETTING } from '../store-lifecycle.ts';

/** The name of a setting that the move adds to the PostgreSQL copy. Replicas can wait for it before they start. */
const MOVED_AT_SETTING = 'moved from SQLite at';
/**
 * Sets timeouts so that a move that freezes or disappears does not keep its locks. It also disables the database
 * role's statement timeout, which could abort a long copy.
 */
const SET_TIMEOUTS = sql`select set_config('idle_in_transaction_session_timeout', '1min', true),
  set_config('lock_timeout', '1min', true), set_config('statement_timeout', '0', true)`;

/**
 * Copies every table to PostgreSQL in one transaction, and marks the SQLite store as moved. Returns `undefined` if the
 * move was already done. The marker is written before the copy is committed, so there is no moment at which both
 * stores could be served.
 */
export async function moveToPostgres(
  source: Database,
  target: Database,
  targetName: string,
): Promise<CopiedTable[] | undefined> {
  await sql`pragma synchronous = full`.execute(source);
  const markDone = () =>
    writeTransaction(source, (db) => writeMoveMarker(db, { state: 'done', target: targetName }));
  const marker = await readMoveMarker(source);
  if (marker && (await hasCopyOfSource(source, target))) return markDone().then(() => undefined);
  if (marker && (marker.state === 'done' || marker.target !== targetName))
    throw new Error(
      `it was already moved to ${marker.target}, and this database does not hold that copy. ` +
        'The file lacks all changes since that move. To move it anyway, first run "warroom store revert"',
    );

  // Check before migrating, so that a refused move changes neither database.
  await assertTargetReplaceable(source, target);
  if (marker) await writeTransaction(source, clearMoveMarker);
  await migrateToLatest(source);
  await migrateToLatest(target);

  const transactionBuilder = target.transaction().setIsolationLevel('read committed');
  const copied = await transactionBuilder.execute(async (targetTransaction) => {
    await SET_TIMEOUTS.execute(targetTransaction);
    const tables = await listTables(source);
    const tablesToLock = sql.join([...tables, 'replicas'].map((table) => sql.id(table)));
    await sql`lock table ${tablesToLock} in exclusive mode`.execute(targetTransaction);
    await assertTargetReplaceable(source, targetTransaction);
    return writeTransaction(source, async (sourceTransaction) => {
      const copied = await replaceTables(sourceTransaction, targetTransaction, tables);
      await writeMoveMarker(sourceTransaction, { state: 'pending', target: targetName });
      return copied;
    });
  });
  await markDone();
  return copied;
}

/**
 * Lets gateways serve the SQLite file again. It also marks the PostgreSQL copy as reverted, which takes it out of
 * service, because the copy will miss all later changes. If `target` is `undefined`, the copy is not touched.
 */
export async function revertToSqlite(source: Database, target: Database | undefined): Promise<void> {
  const marker = await readMoveMarker(source);
  if (target && (await hasCopyOfSource(source, target))) {
    await writeTransaction(target, async (db) => {
      await assertNoRunningGateway(db);
      await db.deleteFrom('settings').where('name', 'in', [MOVED_AT_SETTING, REVERTED_SETTING]).execute();
      await db.insertInto('settings').values({ name: REVERTED_SETTING, value: '' }).execute();
    });
  } else if (target && marker?.state === 'done')
    throw new Error(
      `it was moved to ${marker.target}, and this database does not hold that copy. If the copy is lost, pass --force`,
    );
  await writeTransaction(source, clearMoveMarker);
}

export async function hasMovedStore(db: Database): Promise<boolean> {
  return (await readSettings(db)).has(MOVED_AT_SETTING);
}

/** Returns whether `target` holds a copy of `source`, which is the case if they have the same instance id. */
async function hasCopyOfSource(source: Database, target: Database): Promise<boolean> {
  const [sourceSettings, targetSettings] = [await readSettings(source), await readSettings(target)];
  return sourceSettings.get('instance') === targetSettings.get('instance');
}

/** Throws unless the move may overwrite the target: it must have no data, no moved store and no running gateway. */
async function assertTargetReplaceable(source: Database, target: Database): Promise<void> {
  const tablesWithData = await findTablesWithData(target, await listTables(source));
  if (tablesWithData.length > 0 || (await hasMovedStore(target))) {
    const contents = (await hasCopyOfSource(source, target))
      ? 'an earlier copy of this store'
      : 'another store';
    throw new Error(
      `the database holds ${contents}${tablesWithData.length > 0 ? `, with data in ${tablesWithData.sort().join(', ')}` : ''}. ` +
        'Two stores cannot be merged. Create an empty database, move into that, and give its URL to the gateways. ' +
        'This database is then left unchanged',
    );
  }
  await assertNoRunningGateway(target);
}

async function assertNoRunningGateway(target: Database): Promise<void> {
  if (!(await listTables(target)).includes('replicas')) return;
  const liveReplicas = target
    .selectFrom('replicas')
    .select('id')
    .where('expires_at', '>', sql<Date>`now()`);
  if (await liveReplicas.executeTakeFirst())
    throw new WarroomError('store_busy', 'a gateway is running on the database. Stop it first');
}

async function replaceTables(source: Database, target: Database, tables: string[]): Promise<CopiedTable[]> {
  const copied = [];
  for (const table of tables) {
    try {
      await sql`delete from ${sql.id(table)}`.execute(target);
      copied.push(await copyTable(source, target, table));
    } catch (cause) {
      throw new Error(`the table ${table} was not copied: ${getErrorMessage(cause)}. Nothing was moved`, {
        cause,
      });
    }
  }
  await target.deleteFrom('settings').where('name', '=', NEVER_SERVED_SETTING).execute();
  await target
    .insertInto('settings')
    .values({ name: MOVED_AT_SETTING, value: new Date().toISOString() })
    .execute();
  await createRoomAssignments(source, target);
  return copied;
}

/**
 * Creates an assignment without an owner for every room. Replicas take over a room's containers and operations only
 * if it has an assignment, and they release the assignments that they do not need. The `room` column is empty for a
 * deleted room's operation, so its room is read from the `call` column.
 */
async function createRoomAssignments(source: Database, target: Database): Promise<void> {
  const { rows } = await sql<{ tenant: string; name: string }>`
    select tenant, name from rooms union
    select tenant, coalesce(call ->> '$.facts.room', room) from operations where ended_at is null`.execute(
    source,
  );
  await sql`insert into claims (tenant, name, state)
    select *, 'stopped' from unnest(${rows.map(({ tenant }) => tenant)}::text[], ${rows.map(({ name }) => name)}::text[])
    on conflict do nothing`.execute(target);
}
