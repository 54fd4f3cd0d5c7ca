/** Inspects a store that any release wrote, without migrating it. */
import { sql } from 'kysely';
import { type Database, isPostgres } from './database.ts';

/** The gateway fills these tables by itself, so their rows do not count as user data. */
const BOOKKEEPING_TABLES = ['settings', 'loose_workspaces'];

/**
 * Returns the table names from the database's catalog, so that tables from later migrations are included. On SQLite
 * they are in creation order, and exclude the full-text index, which is derived from the other tables.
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

/** Returns the `settings` table as a map, which is empty if the database holds no store. */
export async function readSettings(db: Database): Promise<Map<string, string>> {
  if (!(await listTables(db)).includes('settings')) return new Map();
  const rows = await db.selectFrom('settings').selectAll().execute();
  return new Map(rows.map(({ name, value }) => [name, value]));
}

/**
 * Returns the tables that contain user data. If `candidates` is given, only those tables are checked, which excludes
 * other applications' tables in a shared schema.
 */
export async function findTablesWithData(db: Database, candidates?: string[]): Promise<string[]> {
  const tablesWithData = [];
  for (const table of await listTables(db)) {
    if (BOOKKEEPING_TABLES.includes(table) || (candidates && !candidates.includes(table))) continue;
    const { rows } = await sql`select 1 from ${sql.id(table)} limit 1`.execute(db);
    if (rows.length > 0) tablesWithData.push(table);
  }
  return tablesWithData;
}
