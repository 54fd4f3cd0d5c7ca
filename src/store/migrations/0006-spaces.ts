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
  // The channel of a room without a workspace expires when the policy's `retain` period has passed since `at`.
  // Earlier releases did not update `at` on a read, so restart the period for every channel.
  await sql`update channels set at = ${Date.now()}`.execute(db);
}
