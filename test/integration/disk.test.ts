import { expect, test } from 'vitest';
import { MIB, sharedGateway } from '../support/fixtures.js';
import { shellPolicy, untilFile } from '../support/policies.js';

const gateway = sharedGateway({ policy: shellPolicy({ sandbox: { disk: '16Mi' } }) });
const STOPPED = { status: 'failed', code: 'quota_exceeded', message: expect.stringContaining('16 MiB') };
// After a command that is quicker still, roomd looks only at the disk, whose free space other tests change.
const fill = (name, mebibytes) =>
  `dd if=/dev/zero of=${name} bs=1M count=${mebibytes} 2>/dev/null && sleep 0.1`;

test('a command that passes the quota is stopped; its room can list and delete, and other rooms go on', async () => {
  const [room, other] = [await gateway.room(), await gateway.room()];
  const bystander = await other.start(untilFile('go'));
  expect(await room.sh(`mkdir out; for i in $(seq 500); do ${fill('out/$i', 1)}; done`)).toMatchObject(
    STOPPED,
  );
  expect((await room.call('workspace_list', { path: 'out' })).entries.length).toBeLessThan(500);
  expect(await room.call('workspace_write', { path: 'more', content: 'x' })).toMatchObject({
    code: 'quota_exceeded',
  });

  expect((await room.call('workspace_delete', { path: 'out', recursive: true })).status).toBe('succeeded');
  expect((await room.sh(fill('fits', 8))).status).toBe('succeeded');
  await other.write('go');
  expect((await other.wait(bystander)).status).toBe('succeeded');
});

test('no one file gets larger than the quota', async () => {
  const room = await gateway.room();
  expect(await room.sh(fill('one', 500))).toMatchObject(STOPPED);
  expect((await room.call('workspace_list')).entries).toMatchObject([{ size: 16 * MIB }]);
});

test.each([
  ['of a command that has ended before anyone looked', `${fill('a', 9)}; ${fill('b', 9)}`],
  ['in a folder that cannot be listed', `mkdir -m 300 d; ${fill('d/a', 9)}; ${fill('d/b', 9)}; sleep 999`],
  [
    'in files that were deleted but are still open',
    `exec 3> a 4> b; rm a b; head -c 9000000 /dev/zero >&3; head -c 9000000 /dev/zero >&4; sleep 999`,
  ],
  [
    'while a command keeps a folder from being measured',
    `mkdir d; (cd d; seq 2000 | xargs touch); (while :; do chmod 0 d; done) & ${fill('a', 9)}; ${fill('b', 9)}; sleep 999`,
  ],
  [
    'while a command tries to stop roomd',
    `kill -STOP $PPID; kill -STOP -1; for i in $(seq 30); do ${fill('$i', 9)}; done; touch finished; kill -CONT $PPID`,
  ],
  ['in empty files', 'seq 5000 | xargs touch; sleep 999'],
])('space counts %s', async (_, script) => {
  const room = await gateway.room();
  expect(await room.sh(script)).toMatchObject(STOPPED);
  expect((await room.call('workspace_read', { path: 'finished' })).code).toBe('not_found');
});

test('the exit code that a shell gives for a file too large means nothing by itself', async () => {
  const result = await (await gateway.room()).sh('exit 153');
  expect([result.exitCode, result.code]).toEqual([153, undefined]);
});

test('hard links and holes do not count', async () => {
  const room = await gateway.room();
  expect((await room.sh(`${fill('a', 9)}; ln a b; ln a c; truncate -s 15M d`)).status).toBe('succeeded');
  expect((await room.call('room_info')).diskBytes).toBeLessThan(10 * MIB);
});

test('a writer that a command left in the background is stopped too', async () => {
  const room = await gateway.room();
  await room.out(`(${untilFile('go')}; ${fill('a', 9)}; ${fill('b', 9)}; sleep 1234) > /dev/null &`);
  await room.write('go');
  const container = await room.container();
  await expect.poll(async () => (await container.top()).Processes.length).toBe(1);
  expect((await room.call('room_info')).diskBytes).toBeGreaterThan(16 * MIB);
});

test('over the quota a command may free space and not take more, also in a new container', async () => {
  const room = await gateway.room();
  expect(await room.sh(`${fill('a', 9)}; ${fill('b', 9)}`)).toMatchObject(STOPPED);
  await room.call('room_close');
  expect(await room.out('ls')).toBe('a\nb\n');
  expect(await room.sh(fill('c', 1))).toMatchObject(STOPPED);
  expect(await room.out('rm b c; ls')).toBe('a\n');
  expect(await room.sh(fill('b', 8))).toMatchObject(STOPPED);
});

test('overshoots do not add up: at twice the quota no command runs', async () => {
  const room = await gateway.room();
  let result;
  for (let turn = 0; turn < 400 && result?.status !== 'refused'; turn++)
    result = await room.sh(`fallocate -l 15M file${turn}; sleep 0.1`);
  expect(result).toMatchObject({
    status: 'refused',
    code: 'quota_exceeded',
    message: expect.stringContaining('workspace_delete'),
  });
  expect((await room.call('room_info')).diskBytes).toBeLessThan(46 * MIB);
});

test('an upload that does not fit is refused and leaves nothing, and a file can be replaced by one as large', async () => {
  const room = await gateway.room();
  const put = async (path, body) => (await room.http('PUT', `/files/${path}`, { body })).status;
  const body = Buffer.alloc(10 * MIB);
  expect(await put('a', body)).toBe(200);
  const bystander = await room.start(untilFile('go'));
  expect([await put('a', body), await put('b', body), await put('b', new Blob([body]).stream())]).toEqual([
    200, 413, 413,
  ]);
  await room.write('go');
  expect((await room.wait(bystander)).status).toBe('succeeded');
  expect(await room.out('ls -A')).toBe('a\ngo\n');
});

test('a tree that is deeper than a path can be long is counted, and can be deleted', async () => {
  const room = await gateway.room();
  const name = 'n'.repeat(200);
  await room.out(
    `mkdir deep; ${fill('deep/file', 5)}; for i in $(seq 40); do mkdir up; mv deep up/${name}; mv up deep; done`,
  );
  expect((await room.call('room_info')).diskBytes).toBeGreaterThan(5 * MIB);
  expect(await room.call('workspace_delete', { path: 'deep', recursive: true })).toMatchObject({
    deleted: 42,
  });
});
