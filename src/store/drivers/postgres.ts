import { connect } from 'node:net';
import { type Dialect, PostgresAdapter, PostgresDialect, type PostgresPoolClient } from 'kysely';
import pg from 'pg';

const CONNECT_TIMEOUT_MS = 5000;
const CANCEL_REQUEST_CODE = 80_877_102;
/**
 * Matches the error codes which mean that the server is ending the session or is read-only. The connection is then
 * discarded, because after a failover only a new connection reaches the primary.
 */
const UNUSABLE_CONNECTION_CODES = /^(08|57P|25P03|25006)/;
/** At a stricter isolation level, concurrent statements on the same row would fail instead of waiting their turn. */
const SET_READ_COMMITTED = `select set_config('default_transaction_isolation', 'read committed', false)
  where current_setting('default_transaction_isolation') <> 'read committed'`;

/** Configures a PostgreSQL connection pool. SQLite ignores it. */
export interface PoolSettings {
  connections: number;
  /** If it is omitted, statements have no timeout. */
  statementTimeoutMs?: number;
}

/**
 * Disables Kysely's migration lock, which is held by the session and so does not work through a connection pooler.
 * `migrateToLatest` takes a transaction-level lock instead.
 */
class NoMigrationLockAdapter extends PostgresAdapter {
  override async acquireMigrationLock(): Promise<void> {}
  override async releaseMigrationLock(): Promise<void> {}
}

export function createPostgresDialect(
  url: string,
  { connections, statementTimeoutMs }: PoolSettings,
): Dialect {
  const types = new pg.TypeOverrides();
  // Parse these types as numbers. That is exact, because all times and sizes are far below 2^53.
  for (const type of [pg.types.builtins.INT8, pg.types.builtins.NUMERIC]) types.setTypeParser(type, Number);
  const pool = new pg.Pool({
    connectionString: url,
    max: connections,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    query_timeout: statementTimeoutMs,
    keepAlive: true,
    fallback_application_name: 'warroom',
    types,
    // eslint-disable-next-line @typescript-eslint/no-misused-promises -- the pool awaits it, which its types do not say
    onConnect: (client) => client.query(SET_READ_COMMITTED),
  });
  // An unhandled `error` event would crash the process. A broken connection still fails the statement that uses it.
  pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
  const dialect = new PostgresDialect({
    pool: { connect: async () => discardWhenBroken(await pool.connect()), end: () => pool.end() },
  });
  return Object.assign(dialect, { createAdapter: () => new NoMigrationLockAdapter() });
}

/**
 * Wraps a client so that a broken connection refuses further statements, and is destroyed when it is released. A
 * timeout counts as broken, because the connection is still waiting for the statement's result.
 */
function discardWhenBroken(client: pg.PoolClient): PostgresPoolClient {
  let fatalError: Error | undefined;
  const query = async (text: string, values: unknown[]) => {
    if (fatalError) throw fatalError;
    return client.query(text, values).catch((error: unknown) => {
      if (error instanceof pg.DatabaseError) {
        if (UNUSABLE_CONNECTION_CODES.test(error.code ?? '')) fatalError = error;
      } else if (error instanceof Error) {
        fatalError = error;
        cancelStatement(client);
      }
      throw error;
    });
  };
  // The cast omits the overload of `query` that takes a cursor. The store reads in pages, and never uses it.
  return { query, release: () => client.release(fatalError) } as unknown as PostgresPoolClient;
}

/**
 * Sends PostgreSQL's CancelRequest for the client's current statement. pg's timeout does not notify the server, and a
 * busy server does not notice a closed connection. Without this, the statement would keep using one of the server's
 * `max_connections`, and could take effect long after it was reported as failed.
 */
function cancelStatement(client: pg.PoolClient): void {
  // The cast adds fields that every pool client has, but that pg's types omit.
  const { host, port, processID, secretKey } = client as unknown as pg.Client &
    Record<'processID' | 'secretKey', number>;
  const request = Buffer.alloc(16);
  for (const [index, value] of [request.length, CANCEL_REQUEST_CODE, processID, secretKey].entries())
    request.writeInt32BE(value, index * 4);
  const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
  socket
    .on('error', () => {})
    .resume()
    .write(request);
  socket.setTimeout(CONNECT_TIMEOUT_MS, () => socket.destroy()).unref();
}
