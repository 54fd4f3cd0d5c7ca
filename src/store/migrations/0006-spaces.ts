import type { Kysely } from 'kysely';

export async function createSpaces({ schema }: Kysely<unknown>): Promise<void> {
  await schema
    .createTable('spaces')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('tenant', 'text', (column) => column.notNull())
    .addColumn('kind', 'text', (column) => column.notNull())
    .addColumn('owner', 'text', (column) => column.notNull())
    .addColumn('mounted_at', 'bigint', (column) => column.notNull())
    .execute();
}
