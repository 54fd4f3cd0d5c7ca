// Direct SQL access to a gateway's store. The SQLite and PostgreSQL classes have the same methods.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import Database from 'libsql';
import { findPostgresBinDirectory } from '../../../scripts/setup/postgres.js';
import { query } from '../servers/postgres.js';

const captureOutput = (program, ...args) =>
  execFileSync(program, args, { encoding: 'utf8', maxBuffer: 2 ** 26 });

/**
 * Replaces long runs of zero bytes in a dump with an SQL expression, to keep the fixture small. The scenario prints
 * 128 KiB of zeros, because a running operation's output is stored only once there is that much.
 */
const abbreviateZeros = (dump, zeros, expression) =>
  dump.replace(zeros, (_, hex) => expression(hex.length / 2));

class SqliteStore {
  flags = [];

  constructor(data) {
    this.file = join(data, 'warroom.db');
  }

  dump() {
    return abbreviateZeros(
      captureOutput('sqlite3', this.file, '.dump'),
      /X'(0{1000,})'/g,
      (size) => `zeroblob(${size})`,
    );
  }

  async restore(dump) {
    this.#withDatabase((database) => database.exec(dump));
  }

  async rows(statement) {
    return this.#withDatabase((database) => database.prepare(statement).all());
  }

  tables() {
    return this.rows("select name from sqlite_master where type = 'table'");
  }

  #withDatabase(work) {
    const database = new Database(this.file, { timeout: 60_000 });
    try {
      return work(database);
    } finally {
      database.close();
    }
  }
}

class PostgresStore {
  constructor(url) {
    this.url = url;
    this.flags = ['--database', url];
  }

  dump() {
    const dump = captureOutput(
      `${findPostgresBinDirectory()}/pg_dump`,
      '--inserts',
      '--no-owner',
      '--no-privileges',
      this.url,
    );
    // Remove comments, psql meta-commands and session settings, which vary with the version of pg_dump.
    const statements = dump.replace(/^(--.*|\\.*|SET .*|)\n/gm, '');
    return abbreviateZeros(statements, /'\\x(0{1000,})'/g, (size) => `decode(repeat('00', ${size}), 'hex')`);
  }

  async restore(dump) {
    await query(this.url, dump);
  }

  rows(statement) {
    return query(this.url, statement);
  }

  tables() {
    return this.rows("select tablename as name from pg_tables where schemaname = 'public'");
  }
}

export const DIALECTS = ['sqlite', 'postgres'];

/**
 * Configures a gateway that has not started yet with an empty store, and returns the store. `postgres` is the server
 * to use if the dialect is PostgreSQL.
 */
export async function attachStore(gateway, dialect, postgres) {
  const store =
    dialect === 'sqlite' ? new SqliteStore(gateway.data) : new PostgresStore(await postgres.database());
  gateway.flags = [...gateway.flags, ...store.flags];
  return store;
}

export async function findEmptyTables(store) {
  const empty = [];
  for (const { name } of await store.tables())
    if ((await store.rows(`select 1 from ${name} limit 1`)).length === 0) empty.push(name);
  return empty;
}
