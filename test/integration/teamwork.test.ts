import { createHmac } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { ownGateway } from '../support/fixtures.js';
import { warroom } from '../support/gateway.js';
import { shellPolicy, untilFile } from '../support/policies.js';
import { ownReplicas, sharedPostgres } from '../support/replicas.js';

const SECRET = 'secret-of-the-hook';
const postgres = sharedPostgres();

const hook = (signature, tool = 'take') => ({
  signature,
  secret: '{env:SECRET}',
  tenant: 'acme',
  room: 'ops',
  role: 'engineer',
  tool,
});
const SET_UP = {
  env: { SECRET },
  policy: shellPolicy({
    tools: {
      take: {
        description: 'x',
        script:
          'body=$(cat); echo "$body" >> seen; [ "$body" != ignore ] && echo "$HOOK_NAME $HOOK_HEADER_X_EVENT$HOOK_HEADER_AUTHORIZATION $body"',
      },
      blocks: { description: 'x', run: 'cat', output: 'content' },
      typed: {
        description: 'x',
        run: 'cat',
        params: { body: { type: 'object', stdin: true, schema: { properties: { act: { const: 'read' } } } } },
      },
      slow: {
        description: 'x',
        script: `echo ran >> seen; ${untilFile('go')}; cat`,
        params: { body: { stdin: true, required: true } },
      },
    },
    roles: { engineer: { tools: ['*', 'room_*', 'channel_*', 'memory_*', 'role_*'] } },
    hooks: {
      github: hook('github'),
      slack: { ...hook('slack'), route: '/hooks/chat/events' },
      bearer: hook('bearer'),
      blocks: hook('bearer', 'blocks'),
      typed: hook('bearer', 'typed'),
      slow: hook('bearer', 'slow'),
    },
  }),
};

const hmac = (text) => createHmac('sha256', SECRET).update(text).digest('hex');
const BEARER = { authorization: `Bearer ${SECRET}` };
const github = (body) => ({ 'x-hub-signature-256': `sha256=${hmac(body)}`, 'x-event': '$(id)' });
const slack = (body, time = Math.floor(Date.now() / 1000)) => ({
  'x-slack-request-timestamp': time,
  'x-slack-signature': `v0=${hmac(`v0:${time}:${body}`)}`,
});
const deliver = ({ url }, route, body, headers) =>
  fetch(`${url}/hooks/${route}`, { method: 'POST', body, headers });
const textsIn = async (room) =>
  (await room.call('channel_read', { limit: 200 })).messages.map(({ text }) => text);

const GATEWAYS = {
  'one gateway': async () => Array(2).fill(await ownGateway(SET_UP)),
  'two replicas': async (context) => (await ownReplicas(context, postgres, 2, SET_UP)).replicas,
};

describe.for(Object.keys(GATEWAYS))('with %s', (kind) => {
  test('the channel is ordered, wakes a reader, names authors by their tokens, and is the room’s alone', async (context) => {
    const [one, two] = await GATEWAYS[kind](context);
    const [first, second] = [
      await one.room({ name: 'ops', subject: 'first' }),
      await two.room({ name: 'ops', subject: 'second' }),
    ];
    const waiting = second.call('channel_read', { waitSeconds: 170 });
    expect(await first.call('channel_post', { text: 'x', author: 'second' })).toMatchObject({
      code: 'invalid_arguments',
    });
    expect(await first.call('channel_post', { text: 'x', type: 'hook' })).toMatchObject({
      code: 'invalid_arguments',
    });
    const text = `'; drop table messages; \0 ${'é'.repeat(10)}`;
    await first.call('channel_post', { text, to: 'qa' });
    expect(await waiting).toMatchObject({
      cursor: 1,
      messages: [{ id: 1, author: 'first', role: 'engineer', to: 'qa', text }],
    });

    await Promise.all(
      Array.from({ length: 30 }, (_, at) => [first, second][at % 2].call('channel_post', { text: `${at}` })),
    );
    const page = await first.call('channel_read', { cursor: 1, limit: 20 });
    const rest = await second.call('channel_read', { cursor: page.cursor });
    expect([page.more, rest.more]).toEqual([true, false]);
    expect([...page.messages, ...rest.messages].map(({ id }) => id)).toEqual(
      Array.from({ length: 30 }, (_, at) => at + 2),
    );

    await first.call('room_set_status', { status: 'review', progress: 80 });
    expect(await warroom(['send', 'By hand', '--url', two.url, '--token', second.token])).toMatchObject({
      code: 0,
      stdout: 'Posted as #33.\n',
    });
    expect(await second.call('channel_read', { cursor: 33 })).toMatchObject({
      messages: [],
      roomStatus: { state: 'review', progress: 80, author: 'first' },
    });
    expect(await textsIn(await two.room({ name: 'ops', tenant: 'other' }))).toEqual([]);
    await first.call('room_close', { deleteWorkspace: true });
    expect(await textsIn(second)).toEqual([]);
  });

  test('memory and made roles are the whole tenant’s, and no other’s', async (context) => {
    const [one, two] = await GATEWAYS[kind](context);
    const [writer, reader] = [await one.room(), await two.room()];
    await writer.call('memory_publish', { title: 'Deploys', text: 'Stale.' });
    expect(
      await writer.call('memory_publish', {
        title: 'Deploys',
        text: 'Deploying needs the migration in db/schema.sql.',
        tags: ['ops'],
      }),
    ).toMatchObject({ replaced: true });
    await writer.call('memory_publish', { title: 'Lunch', text: 'Never deploy before it.' });
    const found = async (room, query) =>
      (await room.call('memory_search', { query })).memories.map(({ title }) => title);
    expect(await found(reader, 'deployed migrations')).toEqual(['Deploys', 'Lunch']);
    expect(await found(reader, `"schema* NEAR( ' | ! & :`)).toEqual(['Deploys']);
    expect([
      await found(reader, 'stale'),
      await found(reader, '!!'),
      await found(await two.room({ tenant: 'other' }), 'deploy'),
    ]).toEqual([[], [], []]);
    await reader.call('memory_delete', { title: 'Lunch' });
    expect(await found(writer, 'deploy')).toEqual(['Deploys']);

    await writer.call('role_create', { name: 'helper', tools: ['memory_search'] });
    expect(await found(await two.room({ role: 'helper', name: writer.name }), 'ops')).toEqual(['Deploys']);
  });

  test('a signed delivery runs once and in order, and its output is posted on exit 0', async (context) => {
    const [one, two] = await GATEWAYS[kind](context);
    const room = await one.room({ name: 'ops' });
    const bad = [
      ['github', {}],
      ['github', github('other')],
      ['bearer', { authorization: 'Bearer no' }],
      ['chat/events', slack('a', 1)],
      ['chat/events', BEARER],
    ];
    for (const [route, headers] of bad) expect((await deliver(two, route, 'a', headers)).status).toBe(401);
    expect((await deliver(two, 'absent', 'a', BEARER)).status).toBe(404);
    expect((await deliver(two, 'bearer', Buffer.alloc(5 * 2 ** 20 + 1), BEARER)).status).toBe(413);
    const asking = '{"type":"url_verification","challenge":"abc"}';
    expect(await (await deliver(two, 'chat/events', asking, slack(asking))).json()).toEqual({
      challenge: 'abc',
    });

    const twice = await Promise.all(
      [one, two].map((gateway) => deliver(gateway, 'github', 'a', github('a'))),
    );
    expect(twice.map(({ status }) => status).sort()).toEqual([200, 202]);
    for (const body of ['ignore', 'b']) await deliver(two, 'github', body, github(body));
    await expect.poll(() => textsIn(room)).toEqual(['github $(id) a', 'github $(id) b']);
    await deliver(two, 'chat/events', 'c', slack('c'));
    await expect.poll(() => textsIn(room)).toContain('slack  c');
    for (const key of ['1', '1', '2'])
      await deliver(two, 'bearer', 'd', { ...BEARER, 'idempotency-key': key });
    await expect.poll(async () => (await textsIn(room)).slice(3)).toEqual(['bearer  d', 'bearer  d']);
    expect(await room.read('seen')).toBe('a\nignore\nb\nc\nd\nd\n');
    expect((await room.call('channel_read')).messages[0]).toMatchObject({
      author: 'hook:github',
      type: 'hook',
    });

    for (const body of ['{"act":"drop"}', 'no JSON', '{"act":"drop", "act":"read"}'])
      await deliver(one, 'typed', body, BEARER);
    await expect
      .poll(async () => (await textsIn(room)).filter((text) => /act|JSON/.test(text)))
      .toEqual(['{"act":"read"}']);
    await deliver(one, 'blocks', '[{"type": "text", "text": "A block."}]', BEARER);
    await expect.poll(() => textsIn(room)).toContain('A block.');
  });

  test('a delivery whose gateway is killed while its room starts still runs', async (context) => {
    const [one, two] = await GATEWAYS[kind](context);
    await (await one.room({ name: 'ops' })).call('channel_read');
    expect((await deliver(one, 'bearer', 'early', BEARER)).status).toBe(202);
    await expect
      .poll(
        () =>
          one
            .metric('warroom_rooms', { state: 'starting' })
            .then(async (count) => count + (await one.containers()).length),
        { interval: 5 },
      )
      .toBeGreaterThan(0);
    await one.stop('SIGKILL');
    const room = await (one === two ? await one.start() : two).room({ name: 'ops' });
    await expect.poll(() => textsIn(room)).toEqual(['bearer  early']);
  });

  test('deliveries that run or wait when their gateway is killed each run once', async (context) => {
    const [one, two] = await GATEWAYS[kind](context);
    const before = await one.room({ name: 'ops' });
    await before.write('seen');
    for (const body of ['first', 'second'])
      expect((await deliver(two, 'slow', body, BEARER)).status).toBe(202);
    await expect.poll(() => before.read('seen')).toBe('ran\n');
    await one.stop('SIGKILL');
    const room = await (one === two ? await one.start() : two).room({ name: 'ops' });
    await room.write('go');
    await expect.poll(() => textsIn(room)).toEqual(['first', 'second']);
    expect(await room.read('seen')).toBe('ran\nran\n');
  });
});
