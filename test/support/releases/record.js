import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Gateway } from '../gateway/gateway.js';
import { attachStore, findEmptyTables } from './databases.js';
import { KEY_FILES, restoreFixture } from './fixture.js';
import { sendFixtureRequest } from './requests.js';
import { fillStore, POLICY, buildReadRequests } from './scenario.js';
import { waitUntil } from '../wait-until.js';

/**
 * Runs the scenario and dumps the store. The gateway is killed, because a graceful shutdown would remove its row from
 * `replicas`.
 */
async function recordStore(gateway, dialect, postgres) {
  const store = await attachStore(gateway, dialect, postgres);
  const scenarioResult = await fillStore(await gateway.start(), store);
  await gateway.stop('SIGKILL');
  const empty = await findEmptyTables(store);
  if (empty.length > 0)
    throw new Error(`Extend scenario.js: it leaves these tables empty: ${empty.join(', ')}.`);
  if (dialect === 'postgres') {
    const listLiveReplicas = () => store.rows('select from replicas where expires_at > now()');
    await waitUntil('the replica’s lease to expire', async () => (await listLiveReplicas()).length === 0);
  }
  const keys = Object.fromEntries(
    KEY_FILES.map((name) => [name, readFileSync(join(gateway.data, name), 'utf8')]),
  );
  return {
    recordedAt: new Date().toISOString(),
    instance: gateway.instance,
    ...scenarioResult,
    keys,
    dump: store.dump(),
  };
}

async function recordResponses(gateway, fixture, dialect, postgres) {
  const { store } = await restoreFixture(gateway, fixture, dialect, postgres);
  const [{ last }] = await store.rows('select max(id) as last from audit');
  await gateway.start();
  const exchanges = [];
  for (const request of buildReadRequests(fixture, Number(last)))
    exchanges.push({ request, answer: await sendFixtureRequest(gateway, fixture.tokens, request) });
  return exchanges;
}

/**
 * Fills a store by running the CLI at `cli`, dumps it, and records that release's responses when it serves the
 * restored dump. Returns the fixture's files by name.
 */
export async function recordFixture(cli, dialect, postgres) {
  const writer = new Gateway({ cli, policy: POLICY, flags: ['--reconcile-interval', '1s'] });
  const fixture = await recordStore(writer, dialect, postgres).finally(() => writer.dispose());
  const reader = new Gateway({ cli, policy: POLICY });
  const exchanges = await recordResponses(reader, fixture, dialect, postgres).finally(() => reader.dispose());
  const { keys, dump, ...record } = fixture;
  return { ...keys, 'store.sql': dump, 'record.json': { ...record, exchanges } };
}
