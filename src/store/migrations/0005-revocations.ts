import type { CreateTableBuilder, Kysely } from 'kysely';

export async function createRevocations({ schema }: Kysely<unknown>): Promise<void> {
  let table: CreateTableBuilder<string, string> = schema
    .createTable('revocations')
    .addColumn('at', 'bigint', (column) => column.notNull());
  for (const name of ['tenant', 'kind', 'value', 'author'])
    table = table.addColumn(name, 'text', (column) => column.notNull());
  await table.addPrimaryKeyConstraint('revocations_key', ['tenant', 'kind', 'value']).execute();
}
