import { join } from 'node:path';
import { sql } from 'kysely';
import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { auditedArgv, factsOf } from '../../src/calls/call-facts.ts';
import { Recorder } from '../../src/calls/recorder.ts';
import { RoomNetwork } from '../../src/calls/room-network.ts';
import { StreamView } from '../../src/calls/stream-view.ts';
import { printHelmValues } from '../../src/cli/policy-commands.ts';
import { Deliveries } from '../../src/hooks/deliveries.ts';
import { adminApi } from '../../src/http/admin/api.ts';
import { ProgressStream } from '../../src/mcp/progress.ts';
import { PolicyReader } from '../../src/policy/files/reader.ts';
import { profileOf } from '../../src/policy/sandbox.ts';
import { Backlog } from '../../src/roomd/backlog.ts';
import { Operation } from '../../src/roomd/operation.ts';
import { Operations } from '../../src/roomd/operations.ts';
import { Admission } from '../../src/rooms/admission.ts';
import { Host } from '../../src/rooms/host.ts';
import { OwnLedger } from '../../src/rooms/ledger.ts';
import { TenantQuota } from '../../src/rooms/tenant-quota.ts';
import { Store } from '../../src/store/store.ts';
import { Sessions } from '../../src/tools/servers/sessions.ts';
import { RoomTransport } from '../../src/tools/servers/transports.ts';
import { gatesTool } from '../../src/tools/teamwork/gates-tool.ts';
import { deferred } from '../../src/waiting.ts';
import { KEPT_TAIL } from '../../src/wire/output.ts';
import { MIB, tempFolder } from '../support/fixtures.js';
import { folderWith } from '../support/folders.js';
import { load } from '../support/policy-text.js';

// The fake clock does not reach this module by itself.
vi.mock('node:timers/promises', () => ({
  setImmediate: () => Promise.resolve(),
  setTimeout: (ms) => new Promise((resolve) => (ms > 0 ? setTimeout(resolve, ms) : resolve())),
}));
// Nothing of roomd's may start a process here.
vi.mock('../../src/roomd/operation.ts', () => ({ Operation: vi.fn() }));
vi.mock('../../src/roomd/pipes.ts', () => ({ Pipes: vi.fn() }));
vi.mock('../../src/roomd/plan.ts', () => ({
  Plan: class {
    receive() {}
    cleanUp() {}
  },
}));

const KIB = 1024;
const ROOM = { tenant: 't', name: 'r' };
const BASE = { version: 1, roles: { all: { tools: ['*'] } } };
const x = (length) => 'x'.repeat(length);
const times = (length, make) => Array.from({ length }, (_, at) => make(at));
const nothing = () => {};
const never = () => new Promise(nothing);
const signal = () => new AbortController().signal;
const pass = (ms = 0) => vi.advanceTimersByTimeAsync(ms);
const metrics = new Proxy({}, { get: () => ({ inc: nothing, observe: nothing }) });
const log = { debug: nothing, warn: nothing, error: nothing };

beforeEach(() => void vi.useFakeTimers({ now: 1_800_000_000_000 }));
afterEach(() => {
  vi.useRealTimers();
  vi.restoreAllMocks();
});

test('a glob descends 8 folders, and not 9', () => {
  const [eight, nine] = [8, 9].map((depth) => `${'d/'.repeat(depth)}a.yaml`);
  const folder = folderWith({ [eight]: '', [nine]: '' });
  expect(new PolicyReader().glob('**/*', folder, folder)).toEqual([eight]);
});

test('helm-values prints a policy of 1,000,000 bytes, and fails at one more', async () => {
  const write = vi.spyOn(process.stdout, 'write').mockReturnValue(true);
  const print = (size) => {
    const text = `${JSON.stringify(BASE)}\n#`.padEnd(size, 'x');
    return printHelmValues(join(folderWith({ 'policy.yaml': text }), 'policy.yaml'));
  };
  await print(1_000_000);
  await expect(print(1_000_001)).rejects.toThrow('1 MB of a ConfigMap');
  expect(write).toHaveBeenCalledOnce();
});

/** Each of these has no place left, and gives a way to ask for one. */
const calls = (concurrentCalls) => () => {
  const admission = new Admission(metrics);
  times(concurrentCalls, () => admission.occupy('t'));
  return () => admission.admit(ROOM, { concurrentCalls, callsPerMinute: 6000 }, 'work', signal());
};
const tenantsRooms = () => {
  const policies = { current: { of: () => ({ limits: { rooms: 0 }, rooms: { idleMs: 1000 } }) } };
  const quota = new TenantQuota(policies, new OwnLedger({}, metrics), { of: () => [] }, metrics);
  return (at) => quota.reserve({ tenant: 't', name: `r${at}` }, { cpus: 1, memory: 1 }, signal());
};
const hostsRooms = () => {
  const settings = { maxContainers: 0, maxStarting: 1, queueMs: 1000 };
  const host = new Host(settings, { carriesStreams: true }, {}, {}, metrics, log);
  return () => host.reserve('t', signal());
};

test.each([
  [64, 'calls wait for 1 slot', calls(1)],
  [80, 'calls wait for 20 slots', calls(20)],
  [128, 'rooms wait for their tenant’s limits', tenantsRooms],
  [256, 'rooms wait for the host', hostsRooms],
])('%d %s, and one more is refused at once', async (limit, _, full) => {
  const ask = full();
  const settled = [];
  times(limit + 1, (at) =>
    ask(at).then(
      () => settled.push([at]),
      ({ code }) => settled.push([at, code]),
    ),
  );
  await pass();
  expect(settled).toEqual([[limit, 'quota_exceeded']]);
});

/** A container that always has another connection, which sends nothing. Gives the ways to break those taken. */
function connections({ lasting }) {
  const { policy } = load({ ...BASE, sandboxes: { default: { network: { allow: ['example.invalid'] } } } });
  const taken = [];
  const open = () => {
    const { promise, resolve } = deferred();
    taken.push(resolve);
    let reads = 0;
    const next = async () => {
      if (reads++ === 0) return { json: { connected: true } };
      if (lasting) await promise;
      throw new Error('it broke');
    };
    return { next, cancel: nothing };
  };
  const facts = { profile: profileOf(policy.sandboxes.get('default')) };
  const link = () => Promise.resolve(taken.length < 4000 ? { open } : undefined);
  void new RoomNetwork({ onChange: nothing }, {}, {}).serve(ROOM, { facts, link });
  return taken;
}

test('a container has 64 connections at once, and the next waits for one to end', async () => {
  const taken = connections({ lasting: true });
  await pass(1000);
  expect(taken).toHaveLength(64);
  taken[0]();
  await pass(1000);
  expect(taken).toHaveLength(65);
});

test('a container makes 3,000 connections a minute, and the next waits its turn', async () => {
  const taken = connections({ lasting: false });
  await pass(19);
  expect(taken).toHaveLength(3000);
  await pass(1);
  expect(taken).toHaveLength(3001);
});

test.each([
  [512, 16],
  [64, 4],
])(
  'with the gateway away, a container of %d MiB holds %d MiB, and then only the end',
  async (memory, held) => {
    const operations = new Operations(
      { env: {}, memory: memory * MIB },
      { beforeCommand: nothing },
      () => true,
    );
    await operations.run({ id: 'a', secrets: [], release: [] }, { abandoned: true });
    const [, , budget] = vi.mocked(Operation).mock.lastCall;
    const [backlog, limit] = [new Backlog(budget), held * MIB];
    backlog.append(Buffer.alloc(limit - 1));
    backlog.append(Buffer.from('a'));
    backlog.append(Buffer.from('b'));
    expect(backlog.next(limit - 1).bytes.toString()).toBe('a');
    expect(backlog.next(limit)).toBeUndefined();
    expect(backlog.mustPause).toBe(false);
    backlog.append(Buffer.alloc(KEPT_TAIL));
    backlog.keepTail();
    expect(backlog.next(limit).offset).toBe(limit + 1);
  },
);

function progress() {
  const [view, sent] = [new StreamView(KIB), []];
  const stream = new ProgressStream(
    1,
    ({ params }) => sent.push(params),
    () => false,
  );
  const alerts = { count: 0, kept: [] };
  stream.watch({ id: 'a', views: { stdout: view }, textStreams: ['stdout'], alerts }, 'start');
  return { sent, write: (text) => view.add(view.total, Buffer.from(text)) };
}

test('progress is sent 10 times a second, however often there is output', () => {
  const { sent, write } = progress();
  times(1099, () => {
    write('x');
    vi.advanceTimersByTime(1);
  });
  expect(sent.map(({ message }) => message)).toEqual(times(10, () => x(100)));
});

test.each([
  [0, ''],
  [1, '\n[… 1 bytes left out …]\n'],
])('progress carries 64 KiB of a stream that has %d more', (more, note) => {
  const { sent, write } = progress();
  write('a'.repeat(more) + x(64 * KIB));
  vi.advanceTimersByTime(200);
  expect(sent.map(({ message }) => message)).toEqual([note + x(64 * KIB)]);
});

test.each(['', 'a'])('a failed gate shows the last 4,000 characters, after %j', async (before) => {
  const role = { tools: new Set(['gate']), profile: { quality_gates: ['gate'] } };
  const caller = { role, policy: { commands: new Map([['gate', {}]]) } };
  const call = () => ({ text: `${before}b${x(3999)}`, data: { status: 'failed' } });
  const tool = gatesTool(() => ({ call }))('room_run_gates');
  const { data } = await tool.bind({}, role).run({ caller, signal: signal() });
  expect(data.gates[0].output).toBe(`b${x(3999)}`);
});

/** Runs one delivery until it is finished, with a tool that always ends as `data` says. */
async function deliver(data) {
  const policy = {
    hooks: new Map([['h', { tenant: 't', room: 'r', role: 'all', tool: 'a' }]]),
    roles: new Map([['all', { tools: new Set(['a']) }]]),
    commands: new Map(),
  };
  const delivery = { id: 1, tenant: 't', room: 'r', hook: 'h', attempts: 0, dueAt: 0 };
  const [finished, notices, call] = [[], { publish: nothing }, vi.fn(() => ({ data }))];
  const records = {
    next: () => Promise.resolve(finished.length > 0 ? [] : [delivery]),
    requestOf: () => ({ body: '' }),
    postpone: (_, change) => Object.assign(delivery, change, { attempts: delivery.attempts + 1 }),
    finish: (_, post) => finished.push(post),
  };
  const parts = {
    ...{ records, notices, metrics, log, calls: { call }, serves: () => true },
    policies: { current: { of: () => policy, hooks: new Map() } },
    lookup: { exists: () => false },
    secrets: { maskFor: () => (text) => text },
  };
  new Deliveries(parts, signal()).begin();
  for (let looks = 0; looks < 40 && finished.length === 0; looks++) {
    vi.setSystemTime(Date.now() + 60_000);
    notices.onDelivery();
    await pass();
  }
  return { attempts: call.mock.calls.length, finished };
}

test('a delivery that cannot start is given up after 35 attempts', async () => {
  const outcome = await deliver({ status: 'refused', code: 'quota_exceeded' });
  expect(outcome).toEqual({ attempts: 35, finished: [undefined] });
});

test('a hook posts 32 KiB whole, and one byte more is cut', async () => {
  const posted = async (stdout) => (await deliver({ status: 'succeeded', stdout })).finished[0].text;
  const whole = 'é'.repeat(16 * KIB);
  expect(await posted(whole)).toBe(whole);
  const cut = await posted(`x${whole}`);
  expect(cut).toMatch(/^xé{16000,}.?…$/);
  expect(Buffer.byteLength(cut)).toBeLessThanOrEqual(32 * KIB);
});

/** A server in a room that writes `chunks`, lives on, and reads nothing. */
async function roomServer(chunks) {
  const [messages, cancel] = [[], vi.fn()];
  const content = async function* () {
    yield* chunks;
    await never();
  };
  const transport = new RoomTransport({ content, cancel, sendContent: never });
  transport.onmessage = (message) => messages.push(message);
  await transport.start();
  await pass();
  return { transport, messages, cancel };
}

const split = (bytes, size) =>
  times(Math.ceil(bytes.length / size), (at) => bytes.subarray(at * size, (at + 1) * size));

test.each([
  ['one chunk', (bytes) => [bytes]],
  ['chunks of 64 KiB', (bytes) => split(bytes, 64 * KIB)],
  ['tiny chunks at first', (bytes) => [...split(bytes.subarray(0, 5000), 1), bytes.subarray(5000)]],
  ['chunks, its end last', (bytes) => [bytes.subarray(0, -4), bytes.subarray(-4, -1), bytes.subarray(-1)]],
])('a room’s server sends 16 MiB in %s, and is stopped at one byte more', async (_, chunked) => {
  const send = (size) => roomServer(chunked(Buffer.from(`{}\n{"a":"${x(size - 8)}"}\n{}\n`)));
  const fits = await send(16 * MIB);
  expect(fits.messages.map(({ a }) => a?.length)).toEqual([undefined, 16 * MIB - 8, undefined]);
  expect(fits.cancel).not.toHaveBeenCalled();
  const over = await send(16 * MIB + 1);
  expect(over.messages).toHaveLength(1);
  expect(over.transport.ending).toContain('a message of over 16');
  expect(over.cancel).toHaveBeenCalled();
});

test('a room’s server is made to wait once it is past 30,000 messages a minute', async () => {
  const { messages } = await roomServer([Buffer.from('{}\n'.repeat(30_010))]);
  // The wait comes after the message that passes the limit.
  await pass(1);
  expect(messages).toHaveLength(30_001);
  await pass(1);
  expect(messages).toHaveLength(30_002);
});

test('a room’s server may leave 256 messages unread, and is stopped at one more', async () => {
  const { transport, cancel } = await roomServer([]);
  times(256, () => transport.send({}));
  await pass();
  expect(cancel).not.toHaveBeenCalled();
  void transport.send({});
  expect(cancel).toHaveBeenCalledWith(new Error('it does not read what it is sent'));
});

test('a tenant has 1,000 sessions, and one more ends the longest idle or is refused', async () => {
  const { policy } = load({ ...BASE, servers: { s: { url: 'https://example.invalid/' } } });
  const sessions = new Sessions({}, { resolve: () => new Map() }, nothing);
  const open = async (room, tenant = 't') =>
    (await sessions.of({ tenant, room, policy }, policy.servers.get('s'))).session;
  const all = await Promise.all(times(1000, (at) => open(`r${at}`)));
  expect(sessions.standings()).toHaveLength(1000);

  for (const session of all) session.calls = 1;
  await expect(open('more')).rejects.toMatchObject({ code: 'quota_exceeded' });
  await open('more', 'other');

  Object.assign(all[3], { calls: 0, usedAt: 2 });
  Object.assign(all[7], { calls: 0, usedAt: 1 });
  const end = vi.spyOn(all[7], 'end');
  await open('more');
  expect(end).toHaveBeenCalledOnce();
  expect(sessions.standings().filter(({ tenant }) => tenant === 't')).toHaveLength(1000);
});

// Each key and each value counts 8 more than its text.
test.each([
  ['arguments', 25, (a) => factsOf({ role: {} }, 'tool', { a }, []).arguments.a],
  ['argv', 8, (argv) => auditedArgv({ argv, further: [] }).argv],
])('a record keeps 16 KiB of its %s, and cuts one character more', (_, frame, kept) => {
  const last = x(16 * KIB - frame - 16 * 16 - 15 * KIB);
  const words = (end) => [...times(15, () => x(KIB)), end];
  expect(kept(words(last))).toEqual(words(last));
  expect(kept(words(`${last}x`))).toEqual(words(`${last}…`));
});

function recording() {
  const stored = [];
  const recorder = new Recorder({ record: (_, records) => stored.push(...records) }, metrics, log);
  const call = (status, tenant = 't') => recorder.call({ tenant, tool: 'a' }, { status }, 0);
  return { recorder, stored, call };
}

test('100 refusals of a tenant are stored in a second, and not one more', async () => {
  const { recorder, stored, call } = recording();
  times(100, () => call('refused'));
  await pass(999);
  call('refused');
  call('refused', 'other');
  await pass(1);
  call('refused');
  await recorder.flush();
  expect(stored.map(({ tenant }) => tenant)).toEqual([...times(100, () => 't'), 'other', 't']);
});

test('the 5,000th record may wait for the store, and the next call is refused', async () => {
  const { recorder, stored, call } = recording();
  times(5000, () => {
    recorder.assertAvailable();
    call('succeeded');
  });
  expect(() => recorder.assertAvailable()).toThrow(expect.objectContaining({ code: 'store_unavailable' }));
  await recorder.flush();
  expect(stored).toHaveLength(5000);
  recorder.assertAvailable();
});

async function openStore() {
  vi.useRealTimers();
  const store = await Store.open(join(tempFolder(), 'warroom.db'));
  onTestFinished(() => store.close());
  return store;
}

test('a page of the audit log has 1,000 records, and one more is on the next', async () => {
  const store = await openStore();
  const record = { at: 1, event: 'call', status: 'succeeded' };
  await store.record([], Array(1001).fill(record));
  const first = await store.audit.read({}, {});
  expect([first.records.length, first.more]).toEqual([1000, true]);
  expect(await store.audit.read({}, { after: first.after })).toMatchObject({
    records: [{ id: 1001 }],
    more: false,
  });
});

test('a tenant’s output is kept up to its limit, and the oldest is dropped at one byte more', async () => {
  const store = await openStore();
  const add = async (id, tenant, endedAt, outputBytes) => {
    await store.operations.start({ id, tenant, room: 'r', tool: 'a', call: '{}', startedAt: 0 });
    const chunks = [{ stream: 'stdout', start: 0, bytes: Buffer.alloc(outputBytes) }];
    await store.record([{ id, endedAt, result: '{}', excerpt: '', chunks, outputBytes }], []);
    await store.operations.trimOutput(100);
  };
  const kept = (...ids) =>
    Promise.all(ids.map(async (id) => (await store.operations.chunkAt(id, 'stdout', 0))?.bytes.length));
  await add('other', 'other', 1, 100);
  await add('a', 't', 2, 40);
  await add('b', 't', 3, 60);
  expect(await kept('a', 'b')).toEqual([40, 60]);
  await add('c', 't', 4, 1);
  expect(await kept('other', 'a', 'b', 'c')).toEqual([100, undefined, 60, 1]);
});

test('the console gets the latest 2,000 stored rooms, and is told of more', async () => {
  const store = await openStore();
  const api = adminApi({
    ...{ store, askPeers: () => [], door: { operator: () => ({ tenants: ['t'] }) } },
    ...{ running: { rooms: { index: { all: () => [] } } }, operations: { held: new Map() } },
    ...{ sessions: { standings: () => [] }, recorder: { recent: { all: () => [] } } },
  });
  const overviewWith = async (from, to) => {
    const numbers = `with recursive n(i) as (select ${from} union all select i + 1 from n where i < ${to})`;
    const rooms = `rooms (tenant, name, workspace, created_at, last_used_at) select 't', 'r' || i, i, i, i`;
    await sql.raw(`${numbers} insert into ${rooms} from n`).execute(store.db);
    const { rooms: shown, moreRooms } = await new Promise((json, reject) =>
      api({ method: 'GET', url: '/admin/overview', query: {} }, { json }, reject),
    );
    return { count: shown.length, oldest: shown.at(-1).room, moreRooms };
  };
  expect(await overviewWith(1, 1999)).toEqual({ count: 1999, oldest: 'r1', moreRooms: false });
  expect(await overviewWith(2000, 2000)).toEqual({ count: 2000, oldest: 'r1', moreRooms: false });
  expect(await overviewWith(2001, 2001)).toEqual({ count: 2000, oldest: 'r2', moreRooms: true });
});
