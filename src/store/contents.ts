/** Looks into a store of any release without migrating it. */
import { sql } from 'kysely';
import { type Database, isPostgres } from './database.ts';

/** A gateway fills these by itself, so their rows are not a user's data. */
const BOOKKEEPING = ['settings', 'loose_workspaces'];

/**
 * Asks the database, so that no table of a later migration is left out. On SQLite the tables come in the
 * order of their creation, and without its full-text index, which is derived from them.
 */
export async function listTables(db: Database): Promise<string[]> {
  const query = isPostgres(db)
    ? sql<{ name: string }>`select tablename as name from pg_tables where schemaname = current_schema()`
    : sql<{ name: string }>`
        select name from sqlite_schema
        where name in (select name from pragma_table_list where type = 'table') order by rowid`;
  const { rows } = await query.execute(db);
  return rows.map(({ name }) => name).filter((name) => !/^(sqlite|kysely)_/.test(name));
}

/** Empty for a database that holds no store. */
export async function readSettings(db: Database): Promise<Map<string, string>> {
  if (!(await listTables(db)).includes('settings')) return new Map();
  const rows = await db.selectFrom('settings').selectAll().execute();
  return new Map(rows.map(({ name, value }) => [name, value]));
}

/** Returns the tables that hold a user's data. `among` keeps other applications' tables in a shared schema out. */
export async function findFilledTables(db: Database, among?: string[]): Promise<string[]> {
  const filled = [];
  for (const table of await listTables(db)) {
    if (BOOKKEEPING.includes(table) || (among && !among.includes(table))) continue;
    const { rows } = await sql`select 1 from ${sql.id(table)} limit 1`.execute(db);
    if (rows.length > 0) filled.push(table);
  }
  return filled;
}
