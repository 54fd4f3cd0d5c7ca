import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { afterEach, expect, test, vi } from 'vitest';
import { isRoomPattern, DEFAULT_CLAIM_PATHS, parsePrincipal } from '../../src/auth/principal.ts';
import { RuntimeDefinitions } from '../../src/calls/runtime-definitions.ts';
import { AlertScanner } from '../../src/calls/output/alert-scanner.ts';
import { buildAuditContext } from '../../src/calls/audit/audit-context.ts';
import { matchHints } from '../../src/calls/output/hints.ts';
import { OutputPreview } from '../../src/calls/output/output-preview.ts';
import { buildTypedResult } from '../../src/calls/output/typed-output.ts';
import { NotificationStreamRegistry } from '../../src/http/mcp/notification-stream-registry.ts';
import { completeArgument } from '../../src/mcp/completion.ts';
import { CancellationRegistry } from '../../src/mcp/cancellation-registry.ts';
import { AdmissionController } from '../../src/rooms/limits/admission-controller.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { SecretResolver } from '../../src/secrets/secret-resolver.ts';
import { createMetrics } from '../../src/telemetry/metrics.ts';
import { UpstreamConnection } from '../../src/tools/upstreams/upstream-connection.ts';
import { createRemoteTransport } from '../../src/tools/upstreams/transports.ts';
import { secretEncodings } from '../../src/wire/redaction.ts';
import { MIB } from '../support/fixtures.js';
import { times, fillerText } from '../support/stubs.js';

afterEach(() => {
  vi.unstubAllGlobals();
  vi.restoreAllMocks();
});

/** Returns a rejection handler that checks the error's message and returns false. */
const expectErrorContaining = (message) => (error) => {
  expect(error.message).toContain(message);
  return false;
};

async function isParsed(text) {
  const result = {
    status: 'succeeded',
    output: { type: 'json' },
    stdout: '',
    stderr: '',
    stdoutBytes: text.length,
  };
  return (
    (await buildTypedResult(result, Redactor.NONE, () => Promise.resolve(Buffer.from(text)))).data.json !==
    undefined
  );
}

function scanAlerts(text) {
  const alerts = new AlertScanner([{ pattern: '!', level: 'error' }]);
  alerts.scan('stdout', Buffer.from(text));
  return alerts.latest;
}

function isShownWhole(length) {
  const preview = new OutputPreview(32_768);
  preview.add(0, Buffer.from(fillerText(length)));
  return !preview.render(true).truncated;
}

const isAudited = (args) =>
  JSON.stringify(buildAuditContext({ role: {} }, 't', args, []).arguments) === JSON.stringify(args);

const principalWith = (claims) =>
  parsePrincipal({ sub: 'a', tenant: 't', role: 'r', rooms: ['*'], ...claims }, 'a.b.c', DEFAULT_CLAIM_PATHS);

const isAccepted = (claims, message) =>
  Promise.resolve(claims)
    .then(principalWith)
    .then(() => true, expectErrorContaining(message));

async function areLookedUp(count) {
  const list = vi.fn(() => Promise.resolve([]));
  await new RuntimeDefinitions({ list }).findRole({ roleNames: new Set() }, 't', times(count, String));
  return list.mock.lastCall[1].length === count;
}

async function isFirstValueRedacted(count) {
  let version = 0;
  const resolver = new SecretResolver({
    read: () => Promise.resolve(new Map([['a/b', `value-${version}.`]])),
  });
  while (++version <= count) await resolver.resolve('t', ['a/b']);
  return (
    resolver
      .getCachedRedactor({ tenant: 't', policy: { secrets: { values: [] } } })
      .redactText('value-1.') !== 'value-1.'
  );
}

function isCancelled(requestId) {
  const cancellations = new CancellationRegistry();
  const requestContext = {
    caller: { role: {} },
    body: { method: 'notifications/cancelled', params: { requestId } },
  };
  return cancellations.run(requestContext, 'legacy', requestId, (signal) => {
    cancellations.applyCancellations(requestContext);
    return signal.aborted;
  });
}

function areSuggested(count) {
  const prompts = new Map([['p', { arguments: [{ name: 'a', suggestions: times(count, String) }] }]]);
  return (
    completeArgument({ prompts }, { type: 'ref/prompt', name: 'p' }, { name: 'a', value: '' }).values
      .length === count
  );
}

function createToolDefinition(length = 100) {
  const tool = { name: randomUUID(), description: '', inputSchema: { type: 'object' } };
  return { ...tool, description: fillerText(length - JSON.stringify(tool).length) };
}

async function areListed(pages) {
  const connection = new UpstreamConnection({}, vi.fn(), vi.fn());
  vi.spyOn(connection.client, 'getServerCapabilities').mockReturnValue({ tools: {} });
  vi.spyOn(connection.client, 'request').mockImplementation(({ params: { cursor = 0 } }) =>
    Promise.resolve({ tools: pages[cursor], nextCursor: pages[cursor + 1] && cursor + 1 }),
  );
  return (await connection.listTools()).tools.length === pages.flat().length;
}

function isResponseAccepted({ length = 100, redirects = 0 }, message) {
  const responseBody = '{"jsonrpc":"2.0","id":1,"result":{}}'.padEnd(length);
  vi.stubGlobal('fetch', () =>
    Promise.resolve(
      redirects-- > 0
        ? new Response(null, { status: 307, headers: { location: '/next' } })
        : new Response(responseBody, { headers: { 'content-type': 'application/json' } }),
    ),
  );
  return createRemoteTransport('http', new URL('https://example.invalid/'), {})
    .send({ jsonrpc: '2.0', id: 1, method: 'ping' })
    .then(() => true, expectErrorContaining(message));
}

async function areOpened(count) {
  const streams = new NotificationStreamRegistry({});
  const responses = times(count, () => new EventEmitter());
  return Promise.resolve()
    .then(() => responses.map((each) => streams.register({ tenant: 't' }, Infinity, each)))
    .then(() => true, expectErrorContaining('2000 streams'))
    .finally(() => responses.map((each) => each.emit('close')));
}

test.each([
  ['bytes of a stream in a result', 32_768, isShownWhole],
  ['bytes of typed output', 8 * MIB, (n) => isParsed('1'.padEnd(n))],
  ['levels of JSON output', 256, (n) => isParsed(`${'['.repeat(n)}1${']'.repeat(n)}`)],
  [
    'levels of JSON output with an empty innermost array',
    256,
    (n) => isParsed('['.repeat(n) + ']'.repeat(n)),
  ],
  ['alerts in a result', 50, (n) => scanAlerts('!\n'.repeat(n)).length === n],
  ['characters of a line that alerts match', 1024, (n) => scanAlerts(`${fillerText(n - 1)}!\n`).length === 1],
  [
    'characters at the start of the output that hints match',
    32_768,
    (n) => matchHints([{ pattern: '!' }], `${fillerText(n - 1)}!${fillerText(40_000)}`).length === 1,
  ],
  [
    'characters at the end of the output that hints match',
    32_768,
    (n) => matchHints([{ pattern: '!' }], `${fillerText(40_000)}!${fillerText(n - 1)}`).length === 1,
  ],
  ['characters of an audited string', 1024, (n) => isAudited({ a: fillerText(n) })],
  ['items of an audited array', 256, (n) => isAudited({ a: times(n, Number) })],
  ['levels of audited arguments', 3, (n) => isAudited(JSON.parse(`${'{"a":'.repeat(n)}1${'}'.repeat(n)}`))],
  ['completion suggestions', 100, areSuggested],
  ['characters of a token’s subject', 256, (n) => isAccepted({ sub: fillerText(n) }, '"sub"')],
  ['characters of a token’s tenant', 63, (n) => isAccepted({ tenant: fillerText(n) }, '"tenant"')],
  ['characters of a token’s room pattern', 63, (n) => isRoomPattern(fillerText(n))],
  ['stars in a token’s room pattern', 3, (n) => isRoomPattern('a*'.repeat(n))],
  ['characters of a token’s id', 256, (n) => principalWith({ jti: fillerText(n) }).tokenId === fillerText(n)],
  [
    'characters of a token’s name, which git uses',
    256,
    (n) => principalWith({ name: fillerText(n) }).identity.name === fillerText(n),
  ],
  ['roles of a token that are looked up as dynamic roles', 200, areLookedUp],
  ['replaced vault values that are still redacted', 256, (n) => isFirstValueRedacted(n + 1)],
  ['characters of the request id in a cancellation', 256, (n) => isCancelled(fillerText(n))],
  ['notification streams of a tenant', 2000, areOpened],
  ['tools of an upstream server', 500, (n) => areListed([times(n, () => createToolDefinition())])],
  ['pages of an upstream server’s tool list', 20, (n) => areListed(times(n, () => [createToolDefinition()]))],
  [
    'levels of an upstream tool’s definition',
    1000,
    (n) =>
      areListed([
        [
          {
            name: 'a',
            inputSchema: { type: 'object', a: JSON.parse('['.repeat(n - 2) + ']'.repeat(n - 2)) },
          },
        ],
      ]),
  ],
  ['characters of an upstream tool’s definition', 65_536, (n) => areListed([[createToolDefinition(n)]])],
  [
    'characters of all tool definitions of an upstream server',
    MIB,
    (n) =>
      areListed([[...times(31, () => createToolDefinition(32_768)), createToolDefinition(n - 31 * 32_768)]]),
  ],
  [
    'bytes of a remote server’s response',
    16 * MIB,
    (length) => isResponseAccepted({ length }, 'over 16 MiB'),
  ],
  ['redirects by a remote server', 3, (redirects) => isResponseAccepted({ redirects }, 'redirects')],
])('%s: the limit is exactly %d', async (_, limit, isWithinLimit) => {
  expect([await isWithinLimit(limit), await isWithinLimit(limit + 1)]).toEqual([true, false]);
});

test('a secret is redacted only if it has at least 6 characters', () => {
  expect(secretEncodings([fillerText(5), fillerText(6)])).toEqual([fillerText(6)]);
});

test('control calls get 600 per minute even if the tenant’s rate limit is lower, and the next one waits', async () => {
  vi.spyOn(performance, 'now').mockReturnValue(1000);
  const metrics = createMetrics();
  const waited = vi.spyOn(metrics.queueWait, 'observe');
  const admission = new AdmissionController(metrics);
  const admit = () =>
    admission.admit({ tenant: 't', name: 'r' }, { callsPerMinute: 1, concurrentCalls: 1 }, 'control');
  await Promise.all(times(600, admit));
  expect(waited).not.toHaveBeenCalled();
  await admit();
  expect(waited).toHaveBeenCalledOnce();
});
