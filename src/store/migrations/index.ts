import { randomBytes } from 'node:crypto';
import { type Migration, Migrator, sql } from 'kysely';
import { messageOf } from '../../errors.ts';
import { type Database, isPostgres, write } from '../database.ts';
import { NEVER_SERVED } from '../usage-records.ts';
import { createTables } from './0001-tables.ts';
import { createReplicaTables } from './0002-replicas.ts';
import { createOutsideTables } from './0003-outside.ts';
import { createTeamworkTables } from './0004-teamwork.ts';
import { createRevocations } from './0005-revocations.ts';
import { createSpaces } from './0006-spaces.ts';

/** A migration that has shipped is never changed: a change of format is a new one after it. */
function migrationsFor(db: Database): Record<string, Migration> {
  return {
    '0001-tables': { up: createTables },
    ...(isPostgres(db) && { '0002-replicas': { up: createReplicaTables } }),
    '0003-outside': { up: createOutsideTables },
    '0004-teamwork': { up: createTeamworkTables },
    '0005-revocations': { up: createRevocations },
    '0006-spaces': { up: createSpaces },
  };
}

/** Kysely's own number, under which earlier releases migrate. */
const LOCK = sql`select pg_advisory_xact_lock(3853314791062309107)`;
/** Another gateway's migration may take long. One that has frozen in it must not keep the lock. */
const BOUNDS = sql`select set_config('idle_in_transaction_session_timeout', '1min', true), set_config('lock_timeout', '1h', true)`;

/** Safe when several gateways do it at once: each migrates under a lock, in one transaction. */
export async function bringUpToDate(db: Database): Promise<void> {
  await (isPostgres(db) ? db.connection().execute(migrateInTurn) : migrate(db));
  await write(db, async (transaction) => {
    const { numInsertedOrUpdatedRows: created } = await transaction
      .insertInto('settings')
      .values([
        { name: 'instance', value: randomBytes(6).toString('hex') },
        { name: 'secret', value: randomBytes(32).toString('hex') },
      ])
      .onConflict((conflict) => conflict.doNothing())
      .executeTakeFirst();
    if (created) await transaction.insertInto('settings').values({ name: NEVER_SERVED, value: '' }).execute();
  });
}

/** The transaction is spelt out, since Kysely's migrator cannot be given one. */
async function migrateInTurn(connection: Database): Promise<void> {
  await sql`start transaction isolation level read committed`.execute(connection);
  try {
    await BOUNDS.execute(connection);
    await LOCK.execute(connection);
    await migrate(connection);
  } catch (error) {
    await sql`rollback`.execute(connection).catch(() => {});
    throw error;
  }
  await sql`commit`.execute(connection);
}

async function migrate(db: Database): Promise<void> {
  const { error } = await new Migrator({
    db,
    disableTransactions: isPostgres(db),
    provider: { getMigrations: () => Promise.resolve(migrationsFor(db)) },
    // Kysely would otherwise take a table of that name in any schema for its own.
    migrationTableSchema: isPostgres(db) ? await currentSchema(db) : undefined,
  }).migrateToLatest();
  if (error) {
    const later = messageOf(error).includes('is missing');
    throw new Error(
      later ? 'a later release of Warroom wrote it. Upgrade, or restore a backup' : messageOf(error),
    );
  }
}

export async function migrationState(db: Database): Promise<string> {
  const schema = isPostgres(db) ? await currentSchema(db) : undefined;
  const tables = await db.introspection.getTables({ withInternalKyselyTables: true });
  if (!tables.some((table) => table.name === 'kysely_migration' && table.schema === schema))
    return 'is empty';
  const { rows } = await sql<{ name: string }>`select name from kysely_migration`.execute(db);
  const known = Object.keys(migrationsFor(db));
  if (rows.some(({ name }) => !known.includes(name))) throw new Error('A later release of Warroom wrote it.');
  return rows.length < known.length ? 'is migrated at the next start' : 'is up to date';
}

/** Throws where the database cannot hold a new store. */
async function currentSchema(db: Database): Promise<string> {
  const { rows } = await sql<{ name: string | null; encoding: string; begun: boolean; usable: boolean }>`
    select current_schema() as name, current_setting('server_encoding') as encoding,
      to_regclass('kysely_migration') is not null as begun, has_schema_privilege(current_schema(), 'create') as usable`.execute(
    db,
  );
  if (!rows[0]?.name) throw new Error('its search path has no schema that this user may use');
  const { name, encoding, begun, usable } = rows[0];
  // A store that exists is opened, whatever its database.
  if (begun) return name;
  if (!usable) throw new Error(`this user may not create tables in the schema ${name}`);
  // One record with a character that the encoding lacks would hold up all after it. SQL_ASCII keeps any bytes.
  if (encoding !== 'UTF8' && encoding !== 'SQL_ASCII')
    throw new Error(`its encoding is ${encoding}, and must be UTF8`);
  return name;
}
