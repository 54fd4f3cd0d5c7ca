import { afterAll } from 'vitest';
import { skipUnlessMet } from '../fixtures.js';
import { Gateway } from './gateway.js';
import { POSTGRES_REQUIREMENT, PostgresServer } from '../servers/postgres.js';

/** Returns a PostgreSQL server that all the tests of a file share. */
export function useSharedPostgres() {
  const server = new PostgresServer();
  afterAll(() => server.dispose());
  return server;
}

/**
 * Starts `count` replicas at the same time, on a new database and with a shared signing key, for the current test.
 * `add` starts another replica.
 */
export async function startTestReplicas(context, server, count, { flags = [], ...options } = {}) {
  skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
  const database = await server.database();
  const gateways = [];
  const add = (extraFlags = []) => {
    const gateway = new Gateway({
      ...options,
      flags: ['--database', database, ...flags, ...extraFlags],
      data: gateways[0]?.data,
    });
    gateways.push(gateway);
    return gateway.start();
  };
  context.onTestFinished(async () => {
    await Promise.all(gateways.map((gateway) => gateway.stop('SIGKILL')));
    for (const gateway of gateways) await gateway.dispose();
  });
  return { replicas: await Promise.all(Array.from({ length: count }, () => add())), add, database };
}
