import { closeSync, openSync } from 'node:fs';
import {
  type CompiledQuery,
  type DatabaseConnection,
  type Dialect,
  type Driver,
  type QueryResult,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
} from 'kysely';
import Database from 'libsql';
import { LRUCache } from 'lru-cache';

/** The driver is synchronous, so a wait for another process's lock holds up every call. */
const BUSY_MS = 100;

/** SQLite can roll a schema change back, so a migration that is cut short leaves nothing half done. */
class TransactionalAdapter extends SqliteAdapter {
  override get supportsTransactionalDdl(): boolean {
    return true;
  }
}

/** Kysely's own SQLite driver prepares each statement anew, which costs more than running it. */
export function sqliteDialect(file: string): Dialect {
  return {
    createDriver: () => new SqliteDriver(file),
    createAdapter: () => new TransactionalAdapter(),
    createQueryCompiler: () => new SqliteQueryCompiler(),
    createIntrospector: (db) => new SqliteIntrospector(db),
  };
}

/** One connection, which Kysely's callers take in turn. */
class SqliteDriver implements Driver, DatabaseConnection {
  readonly #database: Database.Database;
  readonly #statements = new LRUCache<string, { statement: Database.Statement; reads: boolean }>({
    max: 200,
  });
  readonly #waiting: (() => void)[] = [];
  #taken = false;

  constructor(file: string) {
    // SQLite gives its journal files the permissions of the database.
    closeSync(openSync(file, 'a', 0o600));
    this.#database = new Database(file);
    // With NORMAL, a commit outlives a crash of the gateway without waiting for the disk.
    this.#database.exec('pragma busy_timeout = 5000; pragma journal_mode = wal; pragma synchronous = normal');
    this.#database.exec(`pragma busy_timeout = ${BUSY_MS}; pragma journal_size_limit = ${64 * 1024 * 1024}`);
  }

  async init(): Promise<void> {}

  async acquireConnection(): Promise<DatabaseConnection> {
    if (this.#taken) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    this.#taken = true;
    return this;
  }

  releaseConnection(): Promise<void> {
    const next = this.#waiting.shift();
    if (next) next();
    else this.#taken = false;
    return Promise.resolve();
  }

  beginTransaction(): Promise<void> {
    return this.#exec('begin immediate');
  }

  commitTransaction(): Promise<void> {
    return this.#exec('commit');
  }

  /** After some errors, such as a full disk, SQLite has rolled back already. */
  rollbackTransaction(): Promise<void> {
    return this.#exec('rollback').catch(() => {});
  }

  executeQuery<Row>({ sql, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    let prepared = this.#statements.get(sql);
    if (!prepared) {
      const statement = this.#database.prepare(sql);
      prepared = { statement, reads: statement.columns().length > 0 };
      this.#statements.set(sql, prepared);
    }
    const { statement, reads } = prepared;
    // The cast is Kysely's contract: the query says what its rows are.
    if (reads) return Promise.resolve({ rows: statement.all(parameters) as Row[] });
    return Promise.resolve({ rows: [], numAffectedRows: BigInt(statement.run(parameters).changes) });
  }

  streamQuery(): never {
    throw new Error('The store reads in pages, and has no streaming queries.');
  }

  destroy(): Promise<void> {
    this.#database.close();
    return Promise.resolve();
  }

  #exec(sql: string): Promise<void> {
    return new Promise((resolve) => resolve(void this.#database.exec(sql)));
  }
}

/** Holds a lock that the system releases when the process ends, however it ends. Nothing where another has it. */
export function tryLock(file: string): { release: () => void } | undefined {
  const database = new Database(file);
  try {
    database.exec('pragma busy_timeout = 1000; pragma journal_mode = off; begin exclusive');
    return { release: () => void database.close() };
  } catch (error) {
    database.close();
    if (error instanceof Error && error.message.includes('locked')) return undefined;
    throw error;
  }
}
