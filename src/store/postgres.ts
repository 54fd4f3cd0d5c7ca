import { type Dialect, PostgresDialect, type PostgresPoolClient } from 'kysely';
import pg from 'pg';

const CONNECT_MS = 5000;

export interface PoolSettings {
  connections: number;
  /** Left out, a statement may take any time. */
  statementMs?: number;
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
  });
  // A connection that breaks fails the statement that meets it, and would otherwise end the process as well.
  pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
  return new PostgresDialect({
    pool: { connect: async () => untilBroken(await pool.connect()), end: () => pool.end() },
  });
}

/** After a statement that timed out, the connection is still waiting for it, and must not be used again. */
function untilBroken(client: pg.PoolClient): PostgresPoolClient {
  let broken: Error | undefined;
  const query = async (text: string, values: unknown[]) => {
    if (broken) throw broken;
    return client.query(text, values).catch((error: unknown) => {
      if (error instanceof Error && !(error instanceof pg.DatabaseError)) broken = error;
      throw error;
    });
  };
  // The cast leaves out the form of `query` that takes a cursor: the store reads in pages.
  return { query, release: () => client.release(broken) } as unknown as PostgresPoolClient;
}
