import { type CreateTableBuilder, type Kysely, sql } from 'kysely';
import { isPostgres } from '../database.ts';

/** Creates the tables for channels, runtime definitions, webhook deliveries and memories with their search index. */
export async function createTeamworkTables(db: Kysely<unknown>): Promise<void> {
  const postgres = isPostgres(db);
  const table = (name: string, texts: string[], numbers: string[]) => {
    let builder: CreateTableBuilder<string, string> = db.schema.createTable(name);
    for (const column of [...texts, ...numbers])
      builder = builder.addColumn(column, texts.includes(column) ? 'text' : 'bigint', (each) =>
        each.notNull(),
      );
    return builder;
  };
  const index = (name: string, ...columns: string[]) =>
    db.schema
      .createIndex(`${name}_by_${columns.join('_')}`)
      .on(name)
      .columns(columns)
      .execute();

  await table('channels', ['tenant', 'room'], ['last', 'at'])
    .addColumn('status', 'text')
    .addPrimaryKeyConstraint('channels_key', ['tenant', 'room'])
    .execute();
  await table('messages', ['tenant', 'room', 'body'], ['seq', 'at'])
    .addPrimaryKeyConstraint('messages_key', ['tenant', 'room', 'seq'])
    .execute();
  await index('messages', 'tenant', 'at');
  await index('messages', 'at');

  await table('additions', ['tenant', 'kind', 'scope', 'name', 'value'], ['at'])
    .addPrimaryKeyConstraint('additions_key', ['tenant', 'kind', 'scope', 'name'])
    .execute();

  await table('deliveries', ['tenant', 'hook', 'digest', 'room', 'operation'], ['at', 'attempts', 'due_at'])
    .addColumn('id', postgres ? 'bigserial' : 'integer', (column) => column.primaryKey())
    .addColumn('request', 'text')
    .addUniqueConstraint('deliveries_once', ['tenant', 'hook', 'digest'])
    .execute();
  await index('deliveries', 'tenant', 'hook', 'at');
  await sql`create index deliveries_waiting on deliveries (tenant, hook, id) where request is not null`.execute(
    db,
  );

  await table('memories', ['tenant', 'title', 'text', 'tags', 'author', 'role', 'room'], ['at'])
    .addColumn('id', postgres ? 'bigserial' : 'integer', (column) => column.primaryKey())
    .addUniqueConstraint('memories_title', ['tenant', 'title'])
    .execute();
  await index('memories', 'tenant', 'at');
  const add =
    'insert into memory_words (rowid, title, tags, text) values (new.id, new.title, new.tags, new.text);';
  const drop = `insert into memory_words (memory_words, rowid, title, tags, text) values ('delete', old.id, old.title, old.tags, old.text);`;
  // Replace separators with spaces, so that PostgreSQL splits a path or an address into words as SQLite does.
  const words = (text: string) => `to_tsvector('english', translate(${text}, '/.:@-<>', '       '))`;
  const search = postgres
    ? [
        `alter table memories add words tsvector generated always as (setweight(${words(`title || ' ' || tags`)}, 'A') || ${words('text')}) stored`,
        'create index memories_by_words on memories using gin (words)',
      ]
    : [
        `create virtual table memory_words using fts5(title, tags, text, content=memories, content_rowid=id, tokenize='porter unicode61')`,
        `create trigger memories_added after insert on memories begin ${add} end`,
        `create trigger memories_dropped after delete on memories begin ${drop} end`,
      ];
  for (const statement of search) await sql.raw(statement).execute(db);
}
