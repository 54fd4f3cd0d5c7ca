import { afterAll } from 'vitest';
import { needs } from './fixtures.js';
import { Gateway } from './gateway.js';
import { POSTGRES, Postgres } from './postgres.js';

/** Returns a PostgreSQL server that all the tests of a file share. */
export function sharedPostgres() {
  const server = new Postgres();
  afterAll(() => server.dispose());
  return server;
}

/**
 * Starts `count` replicas at the same time, on a new database and with a shared signing key, for the current test.
 * `add` starts another replica.
 */
export async function ownReplicas(context, server, count, { flags = [], ...options } = {}) {
  needs(context, ...POSTGRES);
  const database = await server.database();
  const all = [];
  const add = (more = []) => {
    const gateway = new Gateway({
      ...options,
      flags: ['--database', database, ...flags, ...more],
      data: all[0]?.data,
    });
    all.push(gateway);
    return gateway.start();
  };
  context.onTestFinished(async () => {
    await Promise.all(all.map((gateway) => gateway.stop('SIGKILL')));
    for (const gateway of all) await gateway.dispose();
  });
  return { replicas: await Promise.all(Array.from({ length: count }, () => add())), add, database };
}
