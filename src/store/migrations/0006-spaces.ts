import { type Kysely, sql } from 'kysely';

export async function createSpaces(db: Kysely<unknown>): Promise<void> {
  await db.schema
    .createTable('spaces')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('tenant', 'text', (column) => column.notNull())
    .addColumn('kind', 'text', (column) => column.notNull())
    .addColumn('owner', 'text', (column) => column.notNull())
    .addColumn('mounted_at', 'bigint', (column) => column.notNull())
    .execute();
  // The channel of a room without a workspace expires `retain` after this time, which earlier releases did not renew on a read.
  await sql`update channels set at = ${Date.now()}`.execute(db);
}
