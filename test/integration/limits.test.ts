import { expect, test } from 'vitest';
import { startTestGateway } from '../support/fixtures.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const buildRefusal = (code, messagePattern) => ({
  status: 'refused',
  code,
  retryAfterSeconds: expect.any(Number),
  message: expect.stringMatching(new RegExp(`${messagePattern}.*Try again in \\d+ s`)),
});

test('the rate limit refuses calls with a retry time, but affects neither other tenants nor operation_status', async () => {
  const gateway = await startTestGateway({ policy: shellPolicy({ limits: { callsPerMinute: 2 } }) });
  const room = await gateway.room();
  const results = await Promise.all([1, 2, 3].map(() => room.sh('true')));
  expect(results.filter(({ status }) => status === 'succeeded')).toHaveLength(2);
  expect(results).toContainEqual(expect.objectContaining(buildRefusal('rate_limited', '2 calls a minute')));
  expect(
    await gateway.metric('warroom_limit_refusals_total', { tenant: 'acme', limit: 'callsPerMinute' }),
  ).toBe(1);
  expect((await room.call('operation_status')).operations).toHaveLength(2);
  expect(await (await gateway.room({ tenant: 'globex' })).out('echo fine')).toBe('fine\n');
});

test('running operations count towards concurrentCalls, and a queued call is refused if no slot becomes free', async () => {
  const gateway = await startTestGateway({ policy: shellPolicy({ limits: { concurrentCalls: 2 } }) });
  const [room, neighbour] = [await gateway.room(), await gateway.room()];
  const ids = [await room.start('sleep 999'), await room.start('sleep 999')];
  expect(await neighbour.sh('true')).toMatchObject(buildRefusal('quota_exceeded', '2 calls at once'));
  const upload = await neighbour.http('PUT', '/files/x', { body: 'x' });
  expect([upload.status, upload.headers.get('retry-after')]).toEqual([429, '2']);
  expect(await gateway.metric('warroom_queue_wait_seconds_count', { queue: 'calls' })).toBe(2);
  expect(await (await gateway.room({ tenant: 'globex' })).out('echo fine')).toBe('fine\n');

  await room.call('operation_cancel', { operationId: ids[0] });
  await room.wait(ids[0]);
  expect(await neighbour.out('echo fine')).toBe('fine\n');
});

test.each([
  ['rooms', { rooms: 2 }, '2 rooms running'],
  ['cpus', { cpus: 2.5 }, '2.5 CPUs'],
  ['memory', { memory: '1Gi' }, '1 GiB of memory'],
])(
  'limits.%s is enforced when rooms start at the same time, and closing a room frees capacity',
  async (limit, limits, messagePattern) => {
    const gateway = await startTestGateway({ policy: shellPolicy({ limits }) });
    const rooms = await Promise.all([1, 2, 3].map(() => gateway.room()));
    const results = await Promise.all(rooms.map((room) => room.sh('true')));
    const [refusedRoom] = rooms.splice(
      results.findIndex(({ status }) => status === 'refused'),
      1,
    );
    expect(results.filter(({ status }) => status !== 'succeeded')).toMatchObject([
      buildRefusal('quota_exceeded', messagePattern),
    ]);
    expect(await gateway.volumes()).toHaveLength(2);
    expect(await gateway.metric('warroom_limit_refusals_total', { limit })).toBe(1);

    await rooms[0].call('room_close');
    expect(await refusedRoom.out('echo fine')).toBe('fine\n');
  },
);

test('limits.workspaces counts stopped rooms too', async () => {
  const gateway = await startTestGateway({ policy: shellPolicy({ limits: { workspaces: 1 } }) });
  const [first, second] = [await gateway.room(), await gateway.room()];
  await first.write('file');
  await first.call('room_close');
  expect(await second.sh('true')).toMatchObject(buildRefusal('quota_exceeded', 'deleteWorkspace'));
  await first.call('room_close', { deleteWorkspace: true });
  expect(await second.out('echo fine')).toBe('fine\n');
});

test('at --max-containers, a warm container is evicted first, then the longest-idle room, and never a busy room', async () => {
  const sandboxes = { pooled: { ...shellPolicy().sandboxes.default, pids: 99, warm: 1 } };
  const policy = shellPolicy({ sandboxes, roles: { pooled: { tools: ['sh'], sandbox: 'pooled' } } });
  const gateway = await startTestGateway({ policy, flags: ['--max-containers', '3'] });
  await expect.poll(() => gateway.metric('warroom_pool_containers')).toBe(1);
  const [busy, oldest, newer, newest] = await Promise.all([1, 2, 3, 4].map(() => gateway.room()));
  const readStates = () =>
    Promise.all([busy, oldest, newer, newest].map(async (room) => (await room.call('room_info')).state));
  const id = await busy.start(untilFile('go'));
  await oldest.write('file', 'kept');
  await newer.out('true');
  expect(await readStates()).toEqual(['busy', 'idle', 'idle', 'new']);

  await newest.out('true');
  expect(await readStates()).toEqual(['busy', 'stopped', 'idle', 'idle']);
  expect(await gateway.containers()).toHaveLength(3);
  expect(await oldest.read('file')).toBe('kept');
  await busy.write('go');
  expect((await busy.wait(id)).status).toBe('succeeded');
});

test('when all containers on a full host are busy, a new room is refused after --queue-timeout', async () => {
  const gateway = await startTestGateway({
    policy: shellPolicy(),
    flags: ['--max-containers', '1', '--queue-timeout', '500ms'],
  });
  await (await gateway.room()).start('sleep 999');
  expect(await (await gateway.room({ tenant: 'globex' })).sh('true')).toMatchObject(
    buildRefusal('quota_exceeded', 'all containers are busy'),
  );
  expect(await gateway.metric('warroom_queue_wait_seconds_count', { queue: 'host' })).toBe(1);
});

test('in a burst of 100 new rooms, each is either served or refused with quota_exceeded, and no volume leaks', async () => {
  const gateway = await startTestGateway({
    policy: shellPolicy({ sandbox: { warm: 2 } }),
    flags: ['--max-containers', '12', '--queue-timeout', '5s'],
  });
  const rooms = await Promise.all(
    Array.from({ length: 100 }, (_, index) => gateway.room({ tenant: `tenant${index % 4}` })),
  );
  const results = await Promise.all(rooms.map((room) => room.sh(`echo ${room.name}`)));
  const served = results.filter(({ stdout }, index) => stdout === `${rooms[index].name}\n`);
  expect(served.length).toBeGreaterThan(0);
  for (const result of results.filter((each) => !served.includes(each)))
    expect(result).toMatchObject(buildRefusal('quota_exceeded', ''));
  expect((await gateway.containers()).length).toBeLessThanOrEqual(12);
  await expect
    .poll(async () => (await gateway.volumes()).length - (await gateway.metric('warroom_pool_containers')))
    .toBe(served.length);
});

test('a tenant’s CPU and memory usage appear in the metrics', async () => {
  const gateway = await startTestGateway({ policy: shellPolicy() });
  await (await gateway.room()).start('head -c 50000000 /dev/zero > /tmp/held; while :; do :; done');
  await expect
    .poll(() => gateway.metric('warroom_tenant_cpu_seconds_total', { tenant: 'acme' }))
    .toBeGreaterThan(0.5);
  await expect
    .poll(() => gateway.metric('warroom_tenant_memory_bytes', { tenant: 'acme' }))
    .toBeGreaterThan(50_000_000);
  expect(await gateway.metric('warroom_operations_running')).toBe(1);
});
