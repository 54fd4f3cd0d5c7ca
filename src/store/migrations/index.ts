import { randomBytes } from 'node:crypto';
import { type Migration, Migrator, sql } from 'kysely';
import { messageOf } from '../../errors.ts';
import { type Database, isPostgres, write } from '../database.ts';
import { createTables } from './0001-tables.ts';
import { createReplicaTables } from './0002-replicas.ts';
import { createOutsideTables } from './0003-outside.ts';
import { createTeamworkTables } from './0004-teamwork.ts';
import { createRevocations } from './0005-revocations.ts';

/** A migration that has shipped is never changed: a change of format is a new one after it. */
function migrationsFor(db: Database): Record<string, Migration> {
  return {
    '0001-tables': { up: createTables },
    ...(isPostgres(db) && { '0002-replicas': { up: createReplicaTables } }),
    '0003-outside': { up: createOutsideTables },
    '0004-teamwork': { up: createTeamworkTables },
    '0005-revocations': { up: createRevocations },
  };
}

/** Safe when several gateways do it at once: Kysely migrates under a lock, in one transaction. */
export async function bringUpToDate(db: Database): Promise<void> {
  const { error } = await new Migrator({
    db,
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
  await write(db, (transaction) =>
    transaction
      .insertInto('settings')
      .values([
        { name: 'instance', value: randomBytes(6).toString('hex') },
        { name: 'secret', value: randomBytes(32).toString('hex') },
      ])
      .onConflict((conflict) => conflict.doNothing())
      .execute(),
  );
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

async function currentSchema(db: Database): Promise<string> {
  const { rows } = await sql<{ name: string | null }>`select current_schema() as name`.execute(db);
  if (!rows[0]?.name) throw new Error('its search path has no schema that this user may use');
  return rows[0].name;
}
