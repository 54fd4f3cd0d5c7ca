// Opens the stores that each release wrote. See "What later releases must keep" in docs/internals/architecture.md.
import { afterAll, describe, expect, test } from 'vitest';
import { skipUnlessMet } from '../support/fixtures.js';
import { Gateway } from '../support/gateway/gateway.js';
import { POSTGRES_REQUIREMENT } from '../support/servers/postgres.js';
import { DIALECTS, findEmptyTables } from '../support/releases/databases.js';
import { readFixture, listRecordedReleases, restoreFixture } from '../support/releases/fixture.js';
import { sendFixtureRequest, deliverWebhook, runGatewayCli } from '../support/releases/requests.js';
import { useSharedPostgres } from '../support/gateway/replicas.js';

const postgres = useSharedPostgres();

/** The kinds of rows that every fixture must contain, each as the end of a `select 1 from …` query. */
const ROW_KINDS = [
  ...['role', 'preset', 'prompt'].map((kind) => `additions where kind = '${kind}'`),
  ...['call', 'authentication', 'connection'].map(
    (event) => `audit where detail like '%"event":"${event}"%'`,
  ),
  ...['token', 'subject'].map((kind) => `revocations where kind = '${kind}'`),
  ...['null', 'not null'].flatMap((state) => [
    `operations join output_chunks on operation = id where ended_at is ${state}`,
    `deliveries where request is ${state}`,
    `channels where status is ${state}`,
  ]),
  ...[0, 1].map((enabled) => `server_switches where enabled = ${enabled}`),
];

/** No route or tool exposes these tables, so their rows are compared directly. */
const INTERNAL_TABLES = {
  sqlite: ['settings', 'loose_workspaces'],
  postgres: ['settings', 'loose_workspaces', 'replicas', 'claims', 'shares', 'call_rates', 'call_slots'],
};

const CASES = listRecordedReleases().flatMap((release) =>
  DIALECTS.map((dialect) => [release.version, dialect, release]),
);

describe.each(CASES)('the store of %s on %s', (version, dialect, { policy }) => {
  const fixture = readFixture(version, dialect);
  const gateways = [];
  afterAll(() => Promise.all(gateways.map((gateway) => gateway.dispose())));

  async function restore(context) {
    if (dialect === 'postgres') skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
    const gateway = new Gateway({ policy });
    gateways.push(gateway);
    return { gateway, ...(await restoreFixture(gateway, fixture, dialect, postgres)) };
  }

  async function start(context) {
    const restored = await restore(context);
    // The fixture contains no volumes, and a room whose volume is missing would report its workspace as lost.
    for (const { workspace } of await restored.store.rows('select workspace from rooms'))
      await restored.gateway.docker.createVolume({
        Name: `warroom-${restored.instance}-${workspace}`,
        Labels: { 'warroom.instance': restored.instance },
      });
    await restored.gateway.start();
    return { ...restored, read: (request) => sendFixtureRequest(restored.gateway, fixture.tokens, request) };
  }

  let shared;
  /** Returns a gateway that is shared by the tests that do not touch each other's rows. */
  function open(context) {
    if (dialect === 'postgres') skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
    return (shared ??= start(context));
  }

  test('has a row in every table', async (context) => {
    const { store } = await restore(context);
    expect(await store.tables()).toContainEqual({ name: 'rooms' });
    expect(await findEmptyTables(store)).toEqual([]);
  });

  test('has a row of every kind', async (context) => {
    const { store } = await restore(context);
    for (const rows of ROW_KINDS) expect(await store.rows(`select 1 from ${rows}`), rows).not.toEqual([]);
  });

  test('keeps its internal rows through migration', async (context) => {
    const { gateway, store } = await restore(context);
    const read = () =>
      Promise.all(INTERNAL_TABLES[dialect].map((table) => store.rows(`select * from ${table}`)));
    const before = await read();
    // This command migrates the store but, unlike a gateway, changes nothing afterwards.
    runGatewayCli(gateway, ['secret', 'ls'], store.flags);
    expect(await read()).toEqual(
      before.map((rows) => expect.arrayContaining(rows.map((row) => expect.objectContaining(row)))),
    );
  });

  test('returns the responses that the release returned', async (context) => {
    const { read } = await start(context);
    expect(fixture.exchanges).not.toEqual([]);
    for (const { request, answer } of fixture.exchanges)
      expect.soft(await read(request), JSON.stringify(request)).toMatchObject(answer);
  });

  test('runs a pending webhook delivery with its body and headers', async (context) => {
    const { gateway, store, read } = await open(context);
    runGatewayCli(gateway, ['secret', 'set', 'test/later', 'now-it-is-set', '--tenant', 'acme'], store.flags);
    await expect
      .poll(async () => (await read({ tool: 'channel_read', room: 'inbox' })).messages)
      .toMatchObject([
        { author: 'hook:done', text: 'push first' },
        { author: 'hook:waiting', text: 'push second' },
      ]);
  });

  test('keeps the instance id that labels its containers and volumes', async (context) => {
    const { gateway, instance } = await open(context);
    expect(gateway.instance).toBe(instance);
  });

  test.for([
    ['a user', 'agent', 'Answer in one sentence.'],
    ['a dynamic role', 'auditor', 'Check every figure.'],
  ])('returns the prompt of %s', async ([, as, prompt], context) => {
    const { read } = await open(context);
    const { messages } = await read({ as, method: 'prompts/get', params: { name: 'role' } });
    expect(messages[0].content.text).toContain(prompt);
  });

  test('reports an operation as lost if its container is gone, and keeps its stored output', async (context) => {
    const { read } = await open(context);
    const call = (tool, more) =>
      read({ tool, room: 'build', params: { operationId: fixture.unfinished, ...more } });
    expect(await call('operation_wait')).toMatchObject({ status: 'lost', tool: 'start' });
    const { content } = await call('operation_output', { encoding: 'base64', maxBytes: 2 ** 20 });
    expect(content).toBe(Buffer.alloc(131_072).toString('base64'));
  });

  test('recognizes a repeat of a completed webhook delivery', async (context) => {
    const { gateway } = await open(context);
    expect((await deliverWebhook(gateway, 'done', fixture.hookSecret, 'first')).json).toEqual({
      status: 'repeated',
    });
  });
});
