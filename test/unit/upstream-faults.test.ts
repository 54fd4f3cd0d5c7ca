import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { ServerGrants, toListedName } from '../../src/policy/roles/server-grants.ts';
import { Redactor } from '../../src/secrets/redactor.ts';
import { UpstreamProxy } from '../../src/tools/upstreams/upstream-proxy.ts';
import { UpstreamSessionRegistry } from '../../src/tools/upstreams/upstream-session-registry.ts';
import { createDeferred } from '../../src/util/async.ts';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';
import { defineTool, startScriptedServer } from '../support/servers/scripted-mcp-server.js';
import { neverAbortedSignal, noop, times } from '../support/stubs.js';

const SECRET = 'a.secret.value';
const redactor = new Redactor(() => [SECRET]);
const POLL = { timeout: 10_000 };

/** Connects a proxy to a scripted server `s`, for a role with these grants. */
async function connect(script, serverTools = new ServerGrants(['s__*'], [])) {
  const server = await startScriptedServer(script);
  const { policy } = parseTestPolicy({
    version: 1,
    roles: { all: { tools: ['*'] } },
    servers: { s: { url: server.url, transport: 'http' } },
  });
  const sessions = new UpstreamSessionRegistry({}, { resolve: () => new Map() }, noop);
  onTestFinished(() => sessions.endAll().finally(server.stop));
  const switches = { readSwitches: () => Promise.resolve(new Map()) };
  const proxy = new UpstreamProxy(sessions, switches, { index: { find: noop } }, noop);
  const caller = { tenant: 't', room: 'r', policy, role: { serverTools } };
  const getStatus = async () => (await proxy.getStatuses(caller, ['s'], redactor))[0];
  const listNames = async () => (await getStatus()).tools.map(({ name }) => name);
  /** Returns the text of the tool's result, or else the status or error code with which the call ended. */
  const call = async (name) => {
    if (!serverTools.has(name)) return 'unknown_tool';
    const result = proxy
      .findTool(policy, name)
      .bind({})
      .run({ caller, signal: neverAbortedSignal(), redactor });
    return result.then(
      ({ upstreamResult, data }) => upstreamResult?.content[0].text ?? data.status,
      ({ code }) => code,
    );
  };
  await expect.poll(async () => (await getStatus()).health, POLL).toBe('online');
  return { server, getStatus, listNames, call };
}

function skipAhead(durationMs) {
  const now = performance.now.bind(performance);
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => now() + durationMs);
  onTestFinished(() => spy.mockRestore());
}

const page = (name, nextCursor) => ({ result: { tools: [defineTool(name)], nextCursor } });
const failure = (status, message = 'It broke.') => ({ status, error: { code: -32000, message } });

describe('names', () => {
  const LISTED = toListedName('s__files.read');
  const tools = ['files.read', 'files_read'].map((name) => defineTool(name));

  test('a listed name never changes', () => {
    expect(toListedName('names__files.read')).toBe('names__files_read_ce1255f0');
    expect(toListedName('a'.repeat(64))).toBe('a'.repeat(64));
  });

  test('every tool gets its own portable name, which reaches it', async () => {
    const names = ['a.b', 'a_b', 'a/b', 'a b', '说明', '读取', `${'x'.repeat(70)}1`, `${'x'.repeat(70)}2`];
    const { listNames, call } = await connect({ tools: names.map((name) => defineTool(name)) });
    const listed = await listNames();
    for (const name of listed) expect(name).toMatch(/^s__[\w-]{1,61}$/);
    expect(await Promise.all(listed.map(call))).toEqual(names.map((name) => `ran ${name}`));
  });

  test.each([
    [['s__*'], [], true],
    [['s__files.read'], [], true],
    [['s__files.*'], [], true],
    [['s__*.read'], [], true],
    [[LISTED], [], true],
    [['s__*'], ['s__files_read'], true],
    [['s__*'], ['s__!(files.*)'], true],
    [['s__files_*'], [], false],
    [['s__files_read'], [], false],
    [['s__*'], ['s__files.read'], false],
    [['s__*'], [LISTED], false],
    [[LISTED], ['*.read'], false],
    [['s__files.read'], ['s__files_read_*'], false],
  ])('with tools %j and deny %j, both names of files.read work: %s', async (granted, denied, isAllowed) => {
    const { listNames, call } = await connect({ tools }, new ServerGrants(granted, denied));
    const outcome = isAllowed ? 'ran files.read' : 'unknown_tool';
    expect([await call(LISTED), await call('s__files.read')]).toEqual([outcome, outcome]);
    expect((await listNames()).includes(LISTED)).toBe(isAllowed);
  });

  test('a deny glob also matches across a slash', () => {
    expect(new ServerGrants(['s__*'], ['s__*.delete']).allowsTool('s__repo/file.delete')).toBe(false);
  });

  test('a dynamic role gets no more than its root and its own list', () => {
    const restrict = (denied, names) => new ServerGrants(['s__*'], denied).restrictTo(names);
    expect(restrict([], [LISTED]).allowsTool('s__files.read')).toBe(true);
    expect(restrict(['s__*.read'], [LISTED]).allowsTool('s__files.read')).toBe(false);
    expect(restrict([], ['s__other']).has(LISTED)).toBe(false);
  });

  test('a tool that really has a listed name keeps it, and its grant covers no other tool', async () => {
    const script = { tools: [defineTool('files.read'), defineTool(LISTED.slice(3))] };
    const all = await connect(script);
    expect(await all.getStatus()).toMatchObject({
      tools: [{ name: LISTED }],
      omitted: [{ name: 's__files.read' }],
    });
    expect([await all.call(LISTED), await all.call('s__files.read')]).toEqual([
      `ran ${LISTED.slice(3)}`,
      'ran files.read',
    ]);
    expect(await (await connect(script, new ServerGrants([LISTED], []))).call('s__files.read')).toBe(
      'unknown_tool',
    );
  });

  test('neither a secret nor a denied tool appears among the omitted tools', async () => {
    const script = {
      tools: [defineTool(SECRET), defineTool('bad', { type: SECRET }), defineTool('denied', 1)],
    };
    const { getStatus } = await connect(script, new ServerGrants(['s__*'], ['s__denied']));
    expect(await getStatus()).toMatchObject({
      tools: [],
      omitted: [{ name: 's__***' }, { name: 's__bad', reason: 'Its inputSchema has an unknown type: ***.' }],
    });
  });
});

describe.each(['sessions', 'modern'])('the tool list of a %s server', (kind) => {
  test('loses only its faulty tools, and valid MCP stays callable', async () => {
    const dangling = defineTool('dangling', { type: 'object', properties: { a: { $ref: '#/a' } } });
    const { listNames, call } = await connect({
      kind,
      tools: [7, defineTool('a', {}), dangling, defineTool('b', 1)],
    });
    expect(await listNames()).toEqual(['s__a']);
    expect(await Promise.all(['s__a', 's__dangling', 's__b'].map(call))).toEqual([
      'ran a',
      'ran dangling',
      'unknown_tool',
    ]);
  });

  test.each([
    ['a null cursor', () => page('a', null), ['s__a']],
    ['an empty cursor on every page', () => page('a', ''), ['s__a']],
    ['an empty cursor that it rejects', (cursor) => (cursor === '' ? failure(200) : page('a', '')), ['s__a']],
    [
      'an empty cursor that continues',
      (cursor) => (cursor === '' ? page('b') : page('a', '')),
      ['s__a', 's__b'],
    ],
    ['a numeric cursor', (cursor) => (cursor === 1 ? page('b') : page('a', 1)), ['s__a', 's__b']],
    [
      'an empty page',
      (cursor) => (cursor ? page('b') : { result: { tools: null, nextCursor: 'b' } }),
      ['s__b'],
    ],
    ['a repeated cursor', () => page('a', 'x'), ['s__a'], 'repeats a page'],
    [
      'a cycle of cursors',
      (cursor) => (cursor === 'b' ? page('b', 'a') : page('a', 'b')),
      ['s__a', 's__b'],
      'repeats',
    ],
    ['endless cursors', (cursor = '') => page('a', `${cursor}x`), ['s__a'], 'over 20 pages'],
    ['a failing page', (cursor) => (cursor ? failure(500) : page('a', 'b')), ['s__a'], 'Page 2'],
  ])('survives %s', async (_, list, names, trouble = undefined) => {
    const { getStatus } = await connect({ kind, list });
    expect(await getStatus()).toMatchObject({
      tools: names.map((name) => ({ name })),
      omitted: [],
      lastError: trouble && expect.stringContaining(trouble),
    });
  });

  test('follows a change that is announced during a refresh', async () => {
    const { server, listNames } = await connect({ kind });
    await expect.poll(() => server.streams.size, POLL).toBe(1);
    server.list = () => {
      server.list = () => page('c');
      server.notify();
      return page('b');
    };
    server.notify();
    await expect.poll(listNames, POLL).toEqual(['s__c']);
  });
});

test('a page that fails during a refresh keeps its tools, and is fetched again later', async () => {
  const listWith = (secondPage) => (cursor) => (cursor ? secondPage : page('a', 'next'));
  const { server, getStatus, listNames } = await connect({ list: listWith(page('b')) });
  server.list = listWith(failure(200));
  skipAhead(31_000);
  await expect.poll(async () => (await getStatus()).lastError, POLL).toContain('Page 2');
  expect(await listNames()).toEqual(['s__a', 's__b']);
  server.list = listWith(page('c'));
  await expect.poll(listNames, POLL).toEqual(['s__a', 's__c']);
});

describe.each(['sessions', 'stateless'])('a %s server that restarts with other tools', (kind) => {
  async function connectAndRestart() {
    const connected = await connect({ kind });
    connected.server.sessions.clear();
    connected.server.tools = [defineTool('b')];
    return connected;
  }

  test('serves a call of a new tool', async () => {
    expect(await (await connectAndRestart()).call('s__b')).toBe('ran b');
  });

  test('is listed again once its list is old', async () => {
    const { listNames } = await connectAndRestart();
    skipAhead(31_000);
    await expect.poll(listNames, POLL).toEqual(['s__b']);
  });
});

describe('a call', () => {
  test.each([
    [404, 'Not found'],
    [410, 'Gone'],
    [400, 'Bad Request: No valid session ID provided'],
    [400, 'Bad Request: Server not initialized'],
    [401, 'Unauthorized: Session not found'],
  ])('that gets HTTP %d "%s" for its session runs once in a new session', async (status, message) => {
    const { server, call } = await connect({ onUnknownSession: () => failure(status, message) });
    server.sessions.clear();
    expect(await Promise.all(times(5, () => call('s__a')))).toEqual(times(5, () => 'ran a'));
    expect([server.calls.length, server.sessionCount]).toEqual([5, 2]);
  });

  test.each([
    [200, 'Session not found', 'failed'],
    [400, 'Bad Request', 'failed'],
    [500, 'It broke.', 'lost'],
  ])(
    'that gets HTTP %d "%s" for its session is not repeated, and the next call works',
    async (status, message, outcome) => {
      const { server, call } = await connect({ onUnknownSession: () => failure(status, message) });
      server.sessions.clear();
      expect([await call('s__a'), await call('s__a')]).toEqual([outcome, 'ran a']);
    },
  );

  test.each([
    ['HTTP 500', failure(500), 'lost'],
    ['HTTP 400 about something else', failure(400, 'The session quota ran out.'), 'failed'],
    ['HTTP 429', failure(429), 'failed'],
    ['an error about a session of its own', failure(200, 'Browser session not found'), 'failed'],
    ['an error that quotes a 404', { error: { code: 1, message: 'No.', data: { status: 404 } } }, 'failed'],
    ['an invalid result', { result: { content: 'text' } }, 'failed'],
  ])('that gets %s runs once and keeps the session', async (_, response, outcome) => {
    const { server, call } = await connect({ call: () => response });
    expect([await call('s__a'), await call('s__a')]).toEqual([outcome, outcome]);
    expect([server.calls.length, server.sessionCount]).toEqual([2, 1]);
  });

  test('that gets HTTP 404 from a server without sessions is not repeated', async () => {
    const { server, call } = await connect({ kind: 'stateless', call: () => failure(404) });
    expect([await call('s__a'), server.calls]).toEqual(['failed', ['a']]);
  });

  test('whose connection breaks is not repeated, and does not end another call', async () => {
    const slowResponse = createDeferred();
    const { server, call } = await connect({
      tools: [defineTool('slow'), defineTool('crash')],
      call: ({ name }, response) => (name === 'slow' ? slowResponse.promise : (response.destroy(), {})),
    });
    const slow = call('s__slow');
    await expect.poll(() => server.calls, POLL).toEqual(['slow']);
    expect(await call('s__crash')).toBe('lost');
    slowResponse.resolve({ result: { content: [{ type: 'text', text: 'done' }] } });
    expect([await slow, server.calls]).toEqual(['done', ['slow', 'crash']]);
  });

  test('to a server that has stopped is refused, and not reported as lost', async () => {
    const { server, call } = await connect({ kind: 'modern' });
    await expect.poll(() => server.streams.size, POLL).toBe(1);
    server.stop();
    expect(await call('s__a')).toBe('server_unavailable');
  });
});
