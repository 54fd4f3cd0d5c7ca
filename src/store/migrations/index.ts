import { randomBytes } from 'node:crypto';
import { type Migration, Migrator, sql } from 'kysely';
import { getErrorMessage } from '../../errors.ts';
import { type Database, isPostgres, writeTransaction } from '../database.ts';
import { NEVER_SERVED_SETTING } from '../store-lifecycle.ts';
import { createTables } from './0001-tables.ts';
import { createReplicaTables } from './0002-replicas.ts';
import { createOutsideTables } from './0003-outside.ts';
import { createTeamworkTables } from './0004-teamwork.ts';
import { createRevocations } from './0005-revocations.ts';
import { createSpaces } from './0006-spaces.ts';

/** Returns the migrations for this kind of database. Never edit a released migration: add a new one after it. */
function listMigrations(db: Database): Record<string, Migration> {
  return {
    '0001-tables': { up: createTables },
    ...(isPostgres(db) && { '0002-replicas': { up: createReplicaTables } }),
    '0003-outside': { up: createOutsideTables },
    '0004-teamwork': { up: createTeamworkTables },
    '0005-revocations': { up: createRevocations },
    '0006-spaces': { up: createSpaces },
  };
}

/** The number is Kysely's own migration lock id, which earlier releases take when they migrate. */
const TAKE_MIGRATION_LOCK = sql`select pg_advisory_xact_lock(3853314791062309107)`;
/** Allows a long wait for another gateway's migration, but ends the session of a gateway that freezes in its own. */
const SET_TIMEOUTS = sql`select set_config('idle_in_transaction_session_timeout', '1min', true), set_config('lock_timeout', '1h', true)`;

/**
 * Runs the pending migrations, and gives a new store its instance id and its secret. Several gateways can call it at
 * once, because each migrates in a single transaction under a lock.
 */
export async function migrateToLatest(db: Database): Promise<void> {
  await (isPostgres(db) ? db.connection().execute(migrateUnderLock) : runMigrator(db));
  await writeTransaction(db, async (transaction) => {
    const { numInsertedOrUpdatedRows: created } = await transaction
      .insertInto('settings')
      .values([
        { name: 'instance', value: randomBytes(6).toString('hex') },
        { name: 'secret', value: randomBytes(32).toString('hex') },
      ])
      .onConflict((conflict) => conflict.doNothing())
      .executeTakeFirst();
    if (created)
      await transaction.insertInto('settings').values({ name: NEVER_SERVED_SETTING, value: '' }).execute();
  });
}

/** Migrates PostgreSQL under the lock. The transaction is raw SQL, because Kysely's migrator does not accept one. */
async function migrateUnderLock(connection: Database): Promise<void> {
  await sql`start transaction isolation level read committed`.execute(connection);
  try {
    await SET_TIMEOUTS.execute(connection);
    await TAKE_MIGRATION_LOCK.execute(connection);
    await runMigrator(connection);
  } catch (error) {
    await sql`rollback`.execute(connection).catch(() => {});
    throw error;
  }
  await sql`commit`.execute(connection);
}

async function runMigrator(db: Database): Promise<void> {
  const { error } = await new Migrator({
    db,
    disableTransactions: isPostgres(db),
    provider: { getMigrations: () => Promise.resolve(listMigrations(db)) },
    // Without a schema, Kysely would mistake a migration table in any other schema for its own.
    migrationTableSchema: isPostgres(db) ? await resolveSchema(db) : undefined,
  }).migrateToLatest();
  if (error) {
    const isFromLaterRelease = getErrorMessage(error).includes('is missing');
    throw new Error(
      isFromLaterRelease
        ? 'a later release of Warroom wrote it. Upgrade, or restore a backup'
        : getErrorMessage(error),
    );
  }
}

/** Returns a phrase for the user, such as "is up to date". Throws if a later release has migrated the store. */
export async function describeMigrationState(db: Database): Promise<string> {
  const schema = isPostgres(db) ? await resolveSchema(db) : undefined;
  const tables = await db.introspection.getTables({ withInternalKyselyTables: true });
  if (!tables.some((table) => table.name === 'kysely_migration' && table.schema === schema))
    return 'is empty';
  const { rows } = await sql<{ name: string }>`select name from kysely_migration`.execute(db);
  const knownMigrations = Object.keys(listMigrations(db));
  if (rows.some(({ name }) => !knownMigrations.includes(name)))
    throw new Error('A later release of Warroom wrote it.');
  return rows.length < knownMigrations.length ? 'is migrated at the next start' : 'is up to date';
}

/** Returns the name of the PostgreSQL schema for the store. Throws if it has no store and cannot hold a new one. */
async function resolveSchema(db: Database): Promise<string> {
  const { rows } = await sql<{ name: string | null; encoding: string; begun: boolean; usable: boolean }>`
    select current_schema() as name, current_setting('server_encoding') as encoding,
      to_regclass('kysely_migration') is not null as begun, has_schema_privilege(current_schema(), 'create') as usable`.execute(
    db,
  );
  if (!rows[0]?.name) throw new Error('its search path has no schema that this user may use');
  const { name, encoding, begun, usable } = rows[0];
  // The following checks apply only to new stores. An existing store is always opened.
  if (begun) return name;
  if (!usable) throw new Error(`this user may not create tables in the schema ${name}`);
  // In other encodings, one record with an unsupported character would block all later ones. SQL_ASCII takes any bytes.
  if (encoding !== 'UTF8' && encoding !== 'SQL_ASCII')
    throw new Error(`its encoding is ${encoding}, and must be UTF8`);
  return name;
}
