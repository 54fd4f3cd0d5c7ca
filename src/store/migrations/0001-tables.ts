import { type Kysely, sql } from 'kysely';
import { isPostgres } from '../database.ts';

/** Creates the core tables: settings, rooms, orphaned workspaces, operations, their output and the audit log. */
export async function createTables(db: Kysely<unknown>): Promise<void> {
  const { schema } = db;
  const postgres = isPostgres(db);

  await schema
    .createTable('settings')
    .addColumn('name', 'text', (column) => column.primaryKey())
    .addColumn('value', 'text', (column) => column.notNull())
    .execute();

  await schema
    .createTable('rooms')
    .addColumn('tenant', 'text', (column) => column.notNull())
    .addColumn('name', 'text', (column) => column.notNull())
    .addColumn('workspace', 'text', (column) => column.notNull().unique())
    .addColumn('created_at', 'bigint', (column) => column.notNull())
    .addColumn('last_used_at', 'bigint', (column) => column.notNull())
    .addPrimaryKeyConstraint('rooms_key', ['tenant', 'name'])
    .execute();

  await schema
    .createTable('loose_workspaces')
    .addColumn('workspace', 'text', (column) => column.primaryKey())
    .addColumn('delete_at', 'bigint', (column) => column.notNull())
    .execute();

  await schema
    .createTable('operations')
    .addColumn('id', 'text', (column) => column.primaryKey())
    .addColumn('tenant', 'text', (column) => column.notNull())
    .addColumn('room', 'text', (column) => column.notNull())
    .addColumn('tool', 'text', (column) => column.notNull())
    .addColumn('started_at', 'bigint', (column) => column.notNull())
    .addColumn('ended_at', 'bigint')
    .addColumn('output_bytes', 'bigint', (column) => column.notNull())
    .addColumn('call', 'text', (column) => column.notNull())
    .addColumn('result', 'text')
    .addColumn('excerpt', 'text')
    .execute();
  await schema
    .createIndex('operations_by_room')
    .on('operations')
    .columns(['tenant', 'room', 'started_at'])
    .execute();
  await schema.createIndex('operations_by_end').on('operations').column('ended_at').execute();
  await schema
    .createIndex('operations_with_output')
    .on('operations')
    .columns(['tenant', 'ended_at', 'output_bytes'])
    .where(sql.ref('output_bytes'), '>', sql.lit(0))
    .execute();

  await schema
    .createTable('output_chunks')
    .addColumn('operation', 'text', (column) => column.notNull())
    .addColumn('stream', 'text', (column) => column.notNull())
    .addColumn('start', 'bigint', (column) => column.notNull())
    .addColumn('bytes', postgres ? 'bytea' : 'blob', (column) => column.notNull())
    .addPrimaryKeyConstraint('output_chunks_key', ['operation', 'stream', 'start'])
    .execute();

  await schema
    .createTable('audit')
    .addColumn('id', postgres ? 'bigserial' : 'integer', (column) =>
      postgres ? column.primaryKey() : column.primaryKey().autoIncrement(),
    )
    .addColumn('at', 'bigint', (column) => column.notNull())
    .addColumn('tenant', 'text')
    .addColumn('room', 'text')
    .addColumn('subject', 'text')
    .addColumn('tool', 'text')
    .addColumn('status', 'text', (column) => column.notNull())
    .addColumn('detail', 'text', (column) => column.notNull())
    .execute();
  await schema.createIndex('audit_by_time').on('audit').column('at').execute();
}
