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

/** Kept short because the driver is synchronous: waiting for another process's lock blocks every call. */
const BUSY_TIMEOUT_MS = 100;

/** Tells Kysely that SQLite can roll back schema changes, so that an interrupted migration changes nothing. */
class TransactionalAdapter extends SqliteAdapter {
  override get supportsTransactionalDdl(): boolean {
    return true;
  }
}

/** Returns a dialect that caches prepared statements. Kysely's own does not, and preparing costs more than running. */
export function createSqliteDialect(file: string): Dialect {
  return {
    createDriver: () => new SqliteDriver(file),
    createAdapter: () => new TransactionalAdapter(),
    createQueryCompiler: () => new SqliteQueryCompiler(),
    createIntrospector: (db) => new SqliteIntrospector(db),
  };
}

/** Wraps a single SQLite connection, which it lends to one caller at a time. */
class SqliteDriver implements Driver, DatabaseConnection {
  readonly #database: Database.Database;
  readonly #statements = new LRUCache<string, { statement: Database.Statement; returnsRows: boolean }>({
    max: 200,
  });
  readonly #waiters: (() => void)[] = [];
  #isInUse = false;

  constructor(file: string) {
    // Create the file with mode 0600 first. SQLite gives its journal files the same permissions as the database file.
    closeSync(openSync(file, 'a', 0o600));
    this.#database = new Database(file);
    // With `synchronous = normal`, a commit does not wait for the disk, but still survives a crash of the gateway.
    this.#database.exec('pragma busy_timeout = 5000; pragma journal_mode = wal; pragma synchronous = normal');
    this.#database.exec(
      `pragma busy_timeout = ${BUSY_TIMEOUT_MS}; pragma journal_size_limit = ${64 * 1024 * 1024}`,
    );
  }

  async init(): Promise<void> {}

  async acquireConnection(): Promise<DatabaseConnection> {
    if (this.#isInUse) await new Promise<void>((resolve) => this.#waiters.push(resolve));
    this.#isInUse = true;
    return this;
  }

  releaseConnection(): Promise<void> {
    const next = this.#waiters.shift();
    if (next) next();
    else this.#isInUse = false;
    return Promise.resolve();
  }

  beginTransaction(): Promise<void> {
    return this.#exec('begin immediate');
  }

  commitTransaction(): Promise<void> {
    return this.#exec('commit');
  }

  /** Ignores a failure, because after some errors, such as a full disk, SQLite has already rolled back. */
  rollbackTransaction(): Promise<void> {
    return this.#exec('rollback').catch(() => {});
  }

  executeQuery<Row>({ sql, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    let prepared = this.#statements.get(sql);
    if (!prepared) {
      const statement = this.#database.prepare(sql);
      prepared = { statement, returnsRows: statement.columns().length > 0 };
      this.#statements.set(sql, prepared);
    }
    const { statement, returnsRows } = prepared;
    // Kysely's interface requires the cast: the query determines the type of its rows.
    if (returnsRows) return Promise.resolve({ rows: statement.all(parameters) as Row[] });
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

/**
 * Takes an exclusive lock on `file`, or returns `undefined` if it is already locked. The operating system releases the
 * lock when the process ends, even if it crashes.
 */
export function tryLockFile(file: string): { release: () => void } | undefined {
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
