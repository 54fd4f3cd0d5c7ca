import { sql } from 'kysely';
import { sanitizeText } from '../query-helpers.ts';
import type { Database } from '../database.ts';

/**
 * Rows are copied in batches. Each batch is one statement, and only one is in memory at a time. A batch ends with the
 * row that reaches either limit.
 */
const BATCH_LIMITS = { rows: 500, bytes: 4 * 1024 * 1024 };

/** Reports what was copied for one table. */
export interface CopiedTable {
  table: string;
  rows: number;
  /** The number of text values in which NUL or invalid UTF-8 was replaced with U+FFFD, as PostgreSQL rejects both. */
  repairedTexts: number;
}

interface Column {
  name: string;
  type: string;
}

/** Copies a table from SQLite into the empty table of the same name on PostgreSQL. */
export async function copyTable(source: Database, target: Database, table: string): Promise<CopiedTable> {
  const columnQuery = sql<Column>`select name, lower(type) as type from pragma_table_info(${table})`;
  const { rows: columns } = await columnQuery.execute(source);
  const copied = { table, rows: 0, repairedTexts: 0 };
  const convert = (value: unknown, { type }: Column) => {
    if (!(value instanceof ArrayBuffer)) return value;
    const bytes = Buffer.from(value);
    if (type === 'blob') return bytes;
    const text = sanitizeText(bytes.toString());
    if (!bytes.equals(Buffer.from(text))) copied.repairedTexts++;
    return text;
  };

  const names = sql.join(columns.map(({ name }) => sql.id(name)));
  for await (const batch of readBatches(source, table, columns)) {
    const rows = batch.map(
      (row) => sql`(${sql.join(columns.map((column) => convert(row[column.name], column)))})`,
    );
    await sql`insert into ${sql.id(table)} (${names}) values ${sql.join(rows)}`.execute(target);
    copied.rows += batch.length;
  }
  for (const { name } of columns) await advanceSequence(source, target, table, name);
  return copied;
}

async function* readBatches(source: Database, table: string, columns: Column[]) {
  const ids = columns.map(({ name }) => sql.id(name));
  const sizes = ids.map((id) => sql`coalesce(octet_length(${id}), 0)`);
  // Read text as bytes, because the driver would truncate it at a NUL.
  const values = ids.map((id) => sql`iif(typeof(${id}) = 'text', cast(${id} as blob), ${id}) as ${id}`);
  for (let lastRowId = Number.MIN_SAFE_INTEGER; ;) {
    const remainingRows = sql`from ${sql.id(table)} where rowid > ${lastRowId} order by rowid`;
    const { rows: rowSizes } = await sql<{ position: number; bytes: number }>`
      select rowid as position, ${sql.join(sizes, sql` + `)} as bytes ${remainingRows} limit ${BATCH_LIMITS.rows}`.execute(
      source,
    );
    let remainingBytes = BATCH_LIMITS.bytes;
    const lastRow = rowSizes.find(({ bytes }) => (remainingBytes -= bytes) <= 0) ?? rowSizes.at(-1);
    if (!lastRow) return;
    const batch = sql<
      Record<string, unknown>
    >`select ${sql.join(values)} ${remainingRows} limit ${rowSizes.indexOf(lastRow) + 1}`;
    yield (await batch.execute(source)).rows;
    lastRowId = lastRow.position;
  }
}

/**
 * If the column has a PostgreSQL sequence, sets it past the highest id that SQLite ever used. That includes the ids of
 * deleted rows, because a reader of the audit log may hold one as its cursor.
 */
async function advanceSequence(source: Database, target: Database, table: string, column: string) {
  const sequenceQuery = sql<{
    name: string | null;
  }>`select pg_get_serial_sequence(quote_ident(${table}), ${column}) as name`;
  const sequence = (await sequenceQuery.execute(target)).rows[0]?.name;
  if (!sequence) return;
  const { rows } = await sql<{ used: number }>`
    select max(coalesce(max(${sql.id(column)}), 0), coalesce((select seq from sqlite_sequence where name = ${table}), 0)) as used
    from ${sql.id(table)}`.execute(source);
  await sql`select setval(${sequence}, ${(rows[0]?.used ?? 0) + 1}, false)`.execute(target);
}
