import { type Kysely, sql } from 'kysely';

/**
 * Creates the tables that replicas share, so it runs only on PostgreSQL. The two tables of call counts skip the
 * write-ahead log, because they change with every call and are written again after a crash.
 */
export async function createReplicaTables(db: Kysely<unknown>): Promise<void> {
  const statements = [
    sql`create table replicas (
      id text primary key, url text not null, key_id text not null, expires_at timestamptz not null)`,
    sql`create table claims (
      tenant text, name text, replica text references replicas on delete set null, state text not null,
      primary key (tenant, name))`,
    sql`create index claims_by_replica on claims (replica)`,
    sql`create table shares (
      id text primary key, tenant text not null, room text not null,
      cpus double precision not null, memory bigint not null,
      foreign key (tenant, room) references claims on delete cascade)`,
    sql`create index shares_by_room on shares (tenant, room)`,
    sql`create index operations_unfinished on operations (tenant, room) where ended_at is null`,
    sql`create unlogged table call_rates (
      tenant text, lane text, due_at double precision not null, primary key (tenant, lane))`,
    sql`create unlogged table call_slots (tenant text primary key, held jsonb not null)`,
  ];
  for (const statement of statements) await statement.execute(db);
}
