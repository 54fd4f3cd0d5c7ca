import { connect } from 'node:net';
import { type Dialect, PostgresAdapter, PostgresDialect, type PostgresPoolClient } from 'kysely';
import pg from 'pg';

const CONNECT_MS = 5000;
const CANCEL_REQUEST = 80_877_102;
/** The server is ending the session, or takes no writes: after a failover, only a new connection finds the primary. */
const UNFIT = /^(08|57P|25P03|25006)/;
/** At a stricter level, statements that meet on a row fail instead of taking turns. */
const READ_COMMITTED = `select set_config('default_transaction_isolation', 'read committed', false)
  where current_setting('default_transaction_isolation') <> 'read committed'`;

export interface PoolSettings {
  connections: number;
  /** Left out, a statement may take any time. */
  statementMs?: number;
}

/** Kysely locks a session while it migrates, which means nothing behind a pooler. `bringUpToDate` takes the lock instead. */
class UnlockedAdapter extends PostgresAdapter {
  override async acquireMigrationLock(): Promise<void> {}
  override async releaseMigrationLock(): Promise<void> {}
}

export function postgresDialect(url: string, { connections, statementMs }: PoolSettings): Dialect {
  const types = new pg.TypeOverrides();
  // Times and sizes are all far below 2^53.
  for (const type of [pg.types.builtins.INT8, pg.types.builtins.NUMERIC]) types.setTypeParser(type, Number);
  const pool = new pg.Pool({
    connectionString: url,
    max: connections,
    connectionTimeoutMillis: CONNECT_MS,
    query_timeout: statementMs,
    keepAlive: true,
    fallback_application_name: 'warroom',
    types,
    // eslint-disable-next-line @typescript-eslint/no-misused-promises -- the pool awaits it, which its types do not say
    onConnect: (client) => client.query(READ_COMMITTED),
  });
  // A connection that breaks fails the statement that meets it, and would otherwise end the process as well.
  pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
  const dialect = new PostgresDialect({
    pool: { connect: async () => untilBroken(await pool.connect()), end: () => pool.end() },
  });
  return Object.assign(dialect, { createAdapter: () => new UnlockedAdapter() });
}

/** After a statement that timed out, the connection is still waiting for it, and must not be used again. */
function untilBroken(client: pg.PoolClient): PostgresPoolClient {
  let broken: Error | undefined;
  const query = async (text: string, values: unknown[]) => {
    if (broken) throw broken;
    return client.query(text, values).catch((error: unknown) => {
      if (error instanceof pg.DatabaseError) {
        if (UNFIT.test(error.code ?? '')) broken = error;
      } else if (error instanceof Error) {
        broken = error;
        cancelStatement(client);
      }
      throw error;
    });
  };
  // The cast leaves out the form of `query` that takes a cursor: the store reads in pages.
  return { query, release: () => client.release(broken) } as unknown as PostgresPoolClient;
}

/**
 * pg's timeout tells the server nothing, and a busy server does not notice a closed connection. The statement
 * would keep its place among `max_connections`, and take effect long after it was reported as failed.
 */
function cancelStatement(client: pg.PoolClient): void {
  // The cast adds what every client of a pool has, and pg's types leave out.
  const { host, port, processID, secretKey } = client as unknown as pg.Client &
    Record<'processID' | 'secretKey', number>;
  const request = Buffer.alloc(16);
  for (const [at, value] of [request.length, CANCEL_REQUEST, processID, secretKey].entries())
    request.writeInt32BE(value, at * 4);
  const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
  socket
    .on('error', () => {})
    .resume()
    .write(request);
  socket.setTimeout(CONNECT_MS, () => socket.destroy()).unref();
}
