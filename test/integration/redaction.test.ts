import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { BUILT_IN_TOOL_NAMES } from '../../src/policy/built-in-tools.ts';
import { startRedactionGateway } from '../support/gateway/redaction-session.js';
import { startTestGateway } from '../support/fixtures.js';
import { createDirectoryWith } from '../support/files.js';
import { runWarroom } from '../support/gateway/gateway.js';
import { SHELL, shellPolicy } from '../support/policy/shell-policy.js';

const SECRET = 'k7q2zx9w4v8m3n6b5c1d0hjp';

/** Returns every key and every value in a JSON value, as strings. */
const collectStrings = (value) =>
  typeof value === 'object' && value !== null
    ? Object.entries(value).flatMap(([key, each]) => [key, ...collectStrings(each)])
    : [String(value)];

/** Returns a session's complete audit log. Records are written in order, so this waits for the last: the operator's. */
async function readSessionAudit(gateway, tenant) {
  await expect
    .poll(async () => (await gateway.audit('--tenant', tenant)).at(-1))
    .toMatchObject({ role: '(operator)' });
  return gateway.audit('--tenant', tenant);
}

test('a secret that is sent in every field appears in no response, record, log or metric, even in part', async () => {
  const { gateway, setSecrets, run, deliver } = await startRedactionGateway(SECRET);
  await setSecrets('acme', [SECRET]);
  const { calls, answers } = await run('acme', SECRET);
  expect(calls.map(([name]) => name)).toEqual(expect.arrayContaining(BUILT_IN_TOOL_NAMES));
  const audit = await readSessionAudit(gateway, 'acme');
  await deliver(SECRET);
  const room = await gateway.room({ name: 'hooked' });
  await expect.poll(async () => (await room.call('channel_read')).messages.at(-1).type).toBe('hook');
  // The length shows that the webhook's tool received all three values unredacted.
  expect((await room.call('channel_read')).messages.at(-1).text).toMatch(
    new RegExp(`^${3 * (SECRET.length + 1)}\n`),
  );

  const searchedTexts = [
    ...answers,
    ...audit.map((record) => [`the record of ${record.tool}`, record]),
    ['the channel', await room.call('channel_read')],
    ['the log', gateway.logs],
    ['the metrics', await gateway.scrape()],
    ...readdirSync(gateway.data).map((name) => [name, readFileSync(join(gateway.data, name), 'latin1')]),
  ].map(([name, value]) => [name, JSON.stringify(value)]);
  expect(
    searchedTexts
      .filter(([, text]) => [SECRET.slice(0, 10), btoa(SECRET)].some((form) => text.includes(form)))
      .map(([name, text]) => `${name}: ${text.slice(0, 900)}`),
  ).toEqual([]);

  // All other responses contain the redaction marker, which shows that their requests got far enough to echo the text.
  const withoutEcho = answers.filter(([, messages]) => !JSON.stringify(messages).includes('***'));
  expect([...new Set(withoutEcho.map(([name]) => name))].join(' ')).toBe(
    'room_info room_set_status channel_post memory_publish memory_delete role_create command_set user_set_prompt room_close /overview?tenant=acme',
  );
  const messages = audit
    .filter(({ tool }) => ['show', 'later', 'filed'].includes(tool))
    .map(({ message }) => message);
  expect(messages.slice(0, 4)).toEqual(Array(4).fill(expect.stringContaining('***')));
});

test('redaction changes only text from a caller, a room or an upstream server, whatever the secrets are', async () => {
  const { gateway, setSecrets, run } = await startRedactionGateway('plain');
  let tenants = 0;
  const runSession = async (secrets) => {
    const tenant = `tenant-${++tenants}`;
    await setSecrets(tenant, secrets);
    const { calls, answers } = await run(tenant, 'plain');
    const audit = await readSessionAudit(gateway, tenant);
    // An id that a caller sends back counts as the caller's text, so it may be redacted.
    for (const record of audit) delete record.arguments?.operationId;
    return { calls, seen: [...answers, ['audit', audit]] };
  };
  // A message may quote a caller, a room or a server, so the whole message is subject to redaction.
  const stripMessages = (value) => {
    const messages = [];
    const text = JSON.stringify(value, (key, each) =>
      ['message', 'hints', 'trouble'].includes(key) ? void messages.push(...[each].flat()) : each,
    );
    const longestFirst = messages.sort((a, b) => b.length - a.length);
    return longestFirst.reduce((rest, each) => rest.replaceAll(JSON.stringify(each).slice(1, -1), ''), text);
  };

  const plain = await runSession([]);
  const sent = plain.calls.flatMap(([name, args]) => [
    name.includes('__') ? name : '',
    ...collectStrings(Object.values(args)),
  ]);
  // A skill's text is also subject to redaction, and so is the `maxBytes` argument of a resource read.
  const externalText = [...sent, 'description', String(8 * 2 ** 20)].join('\n');
  const isGatewayWord = (secret) => secret.length >= 6 && !externalText.includes(secret);
  const gatewayWords = [
    ...new Set(collectStrings(plain.seen).flatMap((text) => text.match(/[\w-]+/g) ?? [])),
  ].filter(isGatewayWord);
  expect(gatewayWords).toEqual(
    expect.arrayContaining(['status', 'succeeded', 'content', 'stdout', 'operationId']),
  );

  const partOfGatewayWord = fc
    .tuple(fc.constantFrom(...gatewayWords), fc.nat(6), fc.nat(6))
    .map(([word, from, more]) => word.slice(from, from + 6 + more));
  const secret = fc
    .oneof(partOfGatewayWord, fc.string({ unit: 'grapheme', minLength: 6 }))
    .filter(isGatewayWord);
  await fc.assert(
    fc.asyncProperty(fc.array(secret, { minLength: 50, maxLength: 100 }), async (secrets) => {
      const { seen } = await runSession(secrets);
      expect(
        seen.flatMap(
          ([name, value]) =>
            stripMessages(value)
              .match(/.{0,60}\*\*\*.{0,20}/g)
              ?.map((each) => `${name}: ${each}`) ?? [],
        ),
      ).toEqual([]);
    }),
    { examples: [[gatewayWords]], numRuns: 4, seed: 1, endOnFailure: true },
  );
});

test('a secret that only one room’s layer refers to is redacted in that room, even while another room makes calls', async () => {
  const buildToolWithSecret = (name) => ({ ...SHELL, env: { V: `\${vault:demo/${name}}` } });
  const directory = createDirectoryWith({
    'policy.json': shellPolicy({ tools: { a: buildToolWithSecret('a') } }),
    'tenants/acme/rooms/b/policy.json': { tools: { b: buildToolWithSecret('b') } },
  });
  const gateway = await startTestGateway({ flags: ['--policy', directory] });
  const [busy, room] = [await gateway.room(), await gateway.room({ name: 'b' })];
  await room.write('file', `[${SECRET}]`);
  for (const [name, value] of Object.entries({ a: 'of-the-base', b: SECRET })) {
    await busy.call('room_info');
    await runWarroom(['secret', 'set', `demo/${name}`, value, '--tenant', 'acme', '--data', gateway.data]);
  }
  await busy.call('room_info');

  expect([await room.read('file'), await room.out(`cat file # ${SECRET}`)]).toEqual([
    '[***]',
    expect.stringMatching(/^\[\*+\]$/),
  ]);
  await expect
    .poll(() => gateway.audit('--tool', 'sh'))
    .toMatchObject([{ arguments: { script: 'cat file # ***' } }]);
});
