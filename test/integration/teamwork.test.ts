import { createHmac } from 'node:crypto';
import { afterAll, describe, expect, test } from 'vitest';
import { skipUnlessMet, startTestGateway } from '../support/fixtures.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';
import { POSTGRES_REQUIREMENT } from '../support/servers/postgres.js';
import { startTestReplicas, useSharedPostgres } from '../support/gateway/replicas.js';

const SECRET = 'secret-of-the-hook';
const postgres = useSharedPostgres();

const defineWebhook = (signature, tool = 'take') => ({
  signature,
  secret: '{env:SECRET}',
  tenant: 'acme',
  room: 'ops',
  role: 'engineer',
  tool,
});
const GATEWAY_OPTIONS = {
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
      github: defineWebhook('github'),
      slack: { ...defineWebhook('slack'), route: '/hooks/chat/events' },
      bearer: defineWebhook('bearer'),
      blocks: defineWebhook('bearer', 'blocks'),
      typed: defineWebhook('bearer', 'typed'),
      slow: defineWebhook('bearer', 'slow'),
    },
  }),
};

const hmac = (text) => createHmac('sha256', SECRET).update(text).digest('hex');
const BEARER = { authorization: `Bearer ${SECRET}` };
const signAsGithub = (body) => ({ 'x-hub-signature-256': `sha256=${hmac(body)}`, 'x-event': '$(id)' });
const signAsSlack = (body, time = Math.floor(Date.now() / 1000)) => ({
  'x-slack-request-timestamp': time,
  'x-slack-signature': `v0=${hmac(`v0:${time}:${body}`)}`,
});
const deliver = ({ url }, route, body, headers) =>
  fetch(`${url}/hooks/${route}`, { method: 'POST', body, headers });
const readChannelTexts = async (room, cursor) =>
  (await room.call('channel_read', { cursor, limit: 200 })).messages.map(({ text }) => text);

/** Each function returns a pair of gateways, so that the same tests run with one gateway and across two replicas. */
const GATEWAYS = {
  'one gateway': async (context) => Array(2).fill(await startTestGateway(GATEWAY_OPTIONS, context)),
  'two replicas': async (context) =>
    (await startTestReplicas(context, postgres, 2, GATEWAY_OPTIONS)).replicas,
};

describe.for(Object.keys(GATEWAYS))('with %s', (kind) => {
  let sharedPair, stopSharedPair;
  afterAll(() => stopSharedPair?.());

  /** Returns the gateways that are shared by all tests that do not kill one. They stop after the last test. */
  function getSharedGateways(context) {
    if (kind === 'two replicas') skipUnlessMet(context, ...POSTGRES_REQUIREMENT);
    return (sharedPair ??= GATEWAYS[kind]({ onTestFinished: (stop) => (stopSharedPair = stop) }));
  }

  describe('a room’s channel', () => {
    /** Connects the subjects "first" and "second" to a new room, each through its own gateway. */
    async function joinRoom(context) {
      const [one, two] = await getSharedGateways(context);
      const first = await one.room({ subject: 'first' });
      return { two, first, second: await two.room({ name: first.name, subject: 'second' }) };
    }

    test('wakes a waiting reader with the exact text, and the author from the token', async (context) => {
      const { first, second } = await joinRoom(context);
      const waiting = second.call('channel_read', { waitSeconds: 170 });
      // These refused posts also give the reader time to start waiting.
      for (const forged of [{ author: 'second' }, { type: 'hook' }])
        expect(await first.call('channel_post', { text: 'x', ...forged })).toMatchObject({
          code: 'invalid_arguments',
        });
      const text = `'; drop table messages; \0 ${'é'.repeat(10)}`;
      await first.call('channel_post', { text, to: 'qa' });
      expect(await waiting).toMatchObject({
        cursor: 1,
        messages: [{ id: 1, author: 'first', role: 'engineer', to: 'qa', text }],
      });
    });

    test('numbers concurrent posts consecutively, and returns them in pages', async (context) => {
      const { first, second } = await joinRoom(context);
      await first.call('channel_post', { text: 'before the cursor' });
      await Promise.all(
        Array.from({ length: 30 }, (_, index) =>
          [first, second][index % 2].call('channel_post', { text: `${index}` }),
        ),
      );
      const page = await first.call('channel_read', { cursor: 1, limit: 20 });
      const rest = await second.call('channel_read', { cursor: page.cursor });
      expect([page.more, rest.more]).toEqual([true, false]);
      expect([...page.messages, ...rest.messages].map(({ id }) => id)).toEqual(
        Array.from({ length: 30 }, (_, index) => index + 2),
      );
    });

    test('returns the room’s status with every read, even after warroom send has posted a later message', async (context) => {
      const { two, first, second } = await joinRoom(context);
      await first.call('room_set_status', { status: 'review', progress: 80 });
      expect(await runWarroom(['send', 'By hand', '--url', two.url, '--token', second.token])).toMatchObject({
        code: 0,
        stdout: 'Posted as #2.\n',
      });
      expect(await second.call('channel_read', { cursor: 2 })).toMatchObject({
        messages: [],
        roomStatus: { state: 'review', progress: 80, author: 'first' },
      });
    });

    test('is not shared with another tenant’s room of the same name', async (context) => {
      const { two, first, second } = await joinRoom(context);
      await first.call('channel_post', { text: 'private' });
      expect(await readChannelTexts(second)).toEqual(['private']);
      expect(await readChannelTexts(await two.room({ name: first.name, tenant: 'other' }))).toEqual([]);
    });

    test('is deleted with the workspace', async (context) => {
      const { first, second } = await joinRoom(context);
      await first.call('channel_post', { text: 'temporary' });
      expect(await readChannelTexts(second)).toEqual(['temporary']);
      await first.call('room_close', { deleteWorkspace: true });
      expect(await readChannelTexts(second)).toEqual([]);
    });
  });

  describe('a tenant’s memory', () => {
    const DEPLOYS = {
      title: 'Deploys',
      text: 'Deploying needs the migration in db/schema.sql.',
      tags: ['ops'],
    };
    const searchTitles = async (room, query) =>
      (await room.call('memory_search', { query })).memories.map(({ title }) => title);

    /** Publishes two memories in a new tenant. The reader is in another room, on the other gateway. */
    async function publishMemories(context) {
      const [one, two] = await getSharedGateways(context);
      const tenant = `tenant-${crypto.randomUUID()}`;
      const [writer, reader] = [await one.room({ tenant }), await two.room({ tenant })];
      await writer.call('memory_publish', DEPLOYS);
      await writer.call('memory_publish', { title: 'Lunch', text: 'Never deploy before it.' });
      return { two, tenant, writer, reader };
    }

    test('is searchable from all of its rooms, and not by other tenants', async (context) => {
      const { two, reader } = await publishMemories(context);
      expect(await searchTitles(reader, 'deployed migrations')).toEqual(['Deploys', 'Lunch']);
      expect(await searchTitles(await two.room({ tenant: 'other' }), 'deploy')).toEqual([]);
    });

    test('ignores search operators in a query', async (context) => {
      const { reader } = await publishMemories(context);
      expect(await searchTitles(reader, `"schema* NEAR( ' | ! & :`)).toEqual(['Deploys']);
      expect(await searchTitles(reader, '!!')).toEqual([]);
    });

    test('replaces an entry that has the same title', async (context) => {
      const { writer, reader } = await publishMemories(context);
      await writer.call('memory_publish', { title: 'Deploys', text: 'Stale.' });
      expect(await writer.call('memory_publish', DEPLOYS)).toMatchObject({ replaced: true });
      expect(await searchTitles(reader, 'stale')).toEqual([]);
      expect(await searchTitles(reader, 'migration')).toEqual(['Deploys']);
    });

    test('lets any of its rooms delete an entry', async (context) => {
      const { writer, reader } = await publishMemories(context);
      await reader.call('memory_delete', { title: 'Lunch' });
      expect(await searchTitles(writer, 'deploy')).toEqual(['Deploys']);
    });

    test('is searchable by a dynamic role on any gateway, as soon as the role is created', async (context) => {
      const { two, tenant, writer } = await publishMemories(context);
      await writer.call('role_create', { name: 'helper', tools: ['memory_search'] });
      const helper = await two.room({ tenant, role: 'helper', name: writer.name });
      expect(await searchTitles(helper, 'ops')).toEqual(['Deploys']);
    });
  });

  describe('a webhook delivery', () => {
    /**
     * Opens the room that all webhooks run in, and empties its file `seen`, to which the tool `take` appends each body.
     * `readNewPosts` returns only what is posted from this point on.
     */
    async function openWebhookRoom(context) {
      const [one, two] = await getSharedGateways(context);
      const room = await one.room({ name: 'ops' });
      await room.write('seen');
      const { cursor } = await room.call('channel_read', { limit: 200 });
      return { one, two, room, cursor, readNewPosts: () => readChannelTexts(room, cursor) };
    }

    /** Deliveries run in order, so once a later one has run, any earlier one that was accepted has run too. */
    async function expectNothingRan({ two, room, readNewPosts }) {
      // Without a new key, this would be dropped as a repeat of the same delivery in an earlier test.
      await deliver(two, 'bearer', 'later', { ...BEARER, 'idempotency-key': crypto.randomUUID() });
      await expect.poll(readNewPosts).toEqual(['bearer  later']);
      expect(await room.read('seen')).toBe('later\n');
    }

    test('gets 401 and does not run if its signature is missing, wrong or too old', async (context) => {
      const webhookRoom = await openWebhookRoom(context);
      for (const [route, headers] of [
        ['github', {}],
        ['github', signAsGithub('other')],
        ['bearer', { authorization: 'Bearer no' }],
        ['chat/events', signAsSlack('a', 1)],
        ['chat/events', BEARER],
      ])
        expect((await deliver(webhookRoom.two, route, 'a', headers)).status).toBe(401);
      await expectNothingRan(webhookRoom);
    });

    test('does not run if its route is unknown or its body is too large', async (context) => {
      const webhookRoom = await openWebhookRoom(context);
      const { two } = webhookRoom;
      expect((await deliver(two, 'absent', 'a', BEARER)).status).toBe(404);
      expect((await deliver(two, 'bearer', Buffer.alloc(5 * 2 ** 20 + 1), BEARER)).status).toBe(413);
      await expectNothingRan(webhookRoom);
    });

    test('answers Slack’s URL verification without running the tool', async (context) => {
      const webhookRoom = await openWebhookRoom(context);
      const body = '{"type":"url_verification","challenge":"abc"}';
      const response = await deliver(webhookRoom.two, 'chat/events', body, signAsSlack(body));
      expect(await response.json()).toEqual({ challenge: 'abc' });
      await expectNothingRan(webhookRoom);
    });

    test('runs if it has a valid Slack signature', async (context) => {
      const { two, room, readNewPosts } = await openWebhookRoom(context);
      await deliver(two, 'chat/events', 'c', signAsSlack('c'));
      await expect.poll(readNewPosts).toEqual(['slack  c']);
      expect(await room.read('seen')).toBe('c\n');
    });

    test('runs in order, and its output is posted only if the tool exits with 0', async (context) => {
      const { two, room, cursor, readNewPosts } = await openWebhookRoom(context);
      for (const body of ['a', 'ignore', 'b']) await deliver(two, 'github', body, signAsGithub(body));
      await expect.poll(readNewPosts).toEqual(['github $(id) a', 'github $(id) b']);
      expect(await room.read('seen')).toBe('a\nignore\nb\n');
      expect((await room.call('channel_read', { cursor })).messages[0]).toMatchObject({
        author: 'hook:github',
        type: 'hook',
      });
    });

    test('runs once if it arrives twice at the same time', async (context) => {
      const { one, two, room, readNewPosts } = await openWebhookRoom(context);
      const responses = await Promise.all(
        [one, two].map((gateway) => deliver(gateway, 'github', 'twice', signAsGithub('twice'))),
      );
      expect(responses.map(({ status }) => status).sort()).toEqual([200, 202]);
      await deliver(two, 'github', 'next', signAsGithub('next'));
      await expect.poll(readNewPosts).toEqual(['github $(id) twice', 'github $(id) next']);
      expect(await room.read('seen')).toBe('twice\nnext\n');
    });

    test('runs once per idempotency key', async (context) => {
      const { two, room, readNewPosts } = await openWebhookRoom(context);
      for (const key of ['1', '1', '2'])
        await deliver(two, 'bearer', 'd', { ...BEARER, 'idempotency-key': key });
      await deliver(two, 'bearer', 'next', BEARER);
      await expect.poll(readNewPosts).toEqual(['bearer  d', 'bearer  d', 'bearer  next']);
      expect(await room.read('seen')).toBe('d\nd\nnext\n');
    });

    test('must match the schema of an object parameter, and the tool gets the validated JSON', async (context) => {
      const { one, readNewPosts } = await openWebhookRoom(context);
      for (const body of ['{"act":"drop"}', 'no JSON', '{"act":"drop", "act":"read"}'])
        await deliver(one, 'typed', body, BEARER);
      await expect
        .poll(async () => (await readNewPosts()).filter((text) => /act|JSON/.test(text)))
        .toEqual(['{"act":"read"}']);
    });

    test('posts the text of the content blocks that its tool returns', async (context) => {
      const { one, readNewPosts } = await openWebhookRoom(context);
      await deliver(one, 'blocks', '[{"type": "text", "text": "A block."}]', BEARER);
      await expect.poll(readNewPosts).toContain('A block.');
    });
  });

  test('a webhook delivery still runs if its gateway is killed while the room is starting', async (context) => {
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
    await expect.poll(() => readChannelTexts(room)).toEqual(['bearer  early']);
  });

  test('running and queued webhook deliveries each run exactly once if their gateway is killed', async (context) => {
    const [one, two] = await GATEWAYS[kind](context);
    const before = await one.room({ name: 'ops' });
    await before.write('seen');
    for (const body of ['first', 'second'])
      expect((await deliver(two, 'slow', body, BEARER)).status).toBe(202);
    await expect.poll(() => before.read('seen')).toBe('ran\n');
    await one.stop('SIGKILL');
    const room = await (one === two ? await one.start() : two).room({ name: 'ops' });
    await room.write('go');
    await expect.poll(() => readChannelTexts(room)).toEqual(['first', 'second']);
    expect(await room.read('seen')).toBe('ran\nran\n');
  });
});
