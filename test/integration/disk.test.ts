import { expect, test } from 'vitest';
import { MIB, useSharedGateway } from '../support/fixtures.js';
import { shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const gateway = useSharedGateway({ policy: shellPolicy({ sandbox: { disk: '16Mi' } }) });
const QUOTA_EXCEEDED = {
  status: 'failed',
  code: 'quota_exceeded',
  message: expect.stringContaining('16 MiB'),
};
// The sleep makes roomd measure the workspace. After a faster command, roomd checks only the disk's free space, which
// other tests also change.
const fill = (name, mebibytes) =>
  `dd if=/dev/zero of=${name} bs=1M count=${mebibytes} 2>/dev/null && sleep 0.1`;

test('a command that exceeds the quota is stopped, its room can still list and delete files, and other rooms are unaffected', async () => {
  const [room, other] = [await gateway.room(), await gateway.room()];
  const bystander = await other.start(untilFile('go'));
  expect(await room.sh(`mkdir out; for i in $(seq 500); do ${fill('out/$i', 1)}; done`)).toMatchObject(
    QUOTA_EXCEEDED,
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

test('a single file cannot grow larger than the quota', async () => {
  const room = await gateway.room();
  expect(await room.sh(fill('one', 500))).toMatchObject(QUOTA_EXCEEDED);
  expect((await room.call('workspace_list')).entries).toMatchObject([{ size: 16 * MIB }]);
});

test.each([
  ['from a command that ended before the first measurement', `${fill('a', 9)}; ${fill('b', 9)}`],
  ['in a directory that cannot be listed', `mkdir -m 300 d; ${fill('d/a', 9)}; ${fill('d/b', 9)}; sleep 999`],
  [
    'in files that were deleted but are still open',
    `exec 3> a 4> b; rm a b; head -c 9000000 /dev/zero >&3; head -c 9000000 /dev/zero >&4; sleep 999`,
  ],
  [
    'while a command keeps making a directory unreadable',
    `mkdir d; (cd d; seq 2000 | xargs touch); (while :; do chmod 0 d; done) & ${fill('a', 9)}; ${fill('b', 9)}; sleep 999`,
  ],
  [
    'while a command tries to stop roomd',
    `kill -STOP $PPID; kill -STOP -1; for i in $(seq 30); do ${fill('$i', 9)}; done; touch finished; kill -CONT $PPID`,
  ],
  ['in empty files', 'seq 5000 | xargs touch; sleep 999'],
])('the quota counts usage %s', async (_, script) => {
  const room = await gateway.room();
  expect(await room.sh(script)).toMatchObject(QUOTA_EXCEEDED);
  expect((await room.call('workspace_read', { path: 'finished' })).code).toBe('not_found');
});

test('exit code 153, which a shell returns for SIGXFSZ, is not by itself reported as an exceeded quota', async () => {
  const result = await (await gateway.room()).sh('exit 153');
  expect([result.exitCode, result.code]).toEqual([153, undefined]);
});

test('hard links and holes in sparse files do not count towards the quota', async () => {
  const room = await gateway.room();
  expect((await room.sh(`${fill('a', 9)}; ln a b; ln a c; truncate -s 15M d`)).status).toBe('succeeded');
  expect((await room.call('room_info')).diskBytes).toBeLessThan(10 * MIB);
});

test('a background process that exceeds the quota is also stopped', async () => {
  const room = await gateway.room();
  await room.out(`(${untilFile('go')}; ${fill('a', 9)}; ${fill('b', 9)}; sleep 1234) > /dev/null &`);
  await room.write('go');
  const container = await room.container();
  await expect.poll(async () => (await container.top()).Processes.length).toBe(1);
  expect((await room.call('room_info')).diskBytes).toBeGreaterThan(16 * MIB);
});

test('above the quota, a command may free space but not use more, even in a new container', async () => {
  const room = await gateway.room();
  expect(await room.sh(`${fill('a', 9)}; ${fill('b', 9)}`)).toMatchObject(QUOTA_EXCEEDED);
  await room.call('room_close');
  expect(await room.out('ls')).toBe('a\nb\n');
  expect(await room.sh(fill('c', 1))).toMatchObject(QUOTA_EXCEEDED);
  expect(await room.out('rm b c; ls')).toBe('a\n');
  expect(await room.sh(fill('b', 8))).toMatchObject(QUOTA_EXCEEDED);
});

test('repeated overshoots are bounded, because commands are refused at twice the quota', async () => {
  const room = await gateway.room();
  let result;
  for (let index = 0; index < 400 && result?.status !== 'refused'; index++)
    result = await room.sh(`fallocate -l 15M file${index}; sleep 0.1`);
  expect(result).toMatchObject({
    status: 'refused',
    code: 'quota_exceeded',
    message: expect.stringContaining('workspace_delete'),
  });
  expect((await room.call('room_info')).diskBytes).toBeLessThan(46 * MIB);
});

test('an upload may replace a file of the same size, but is refused and leaves nothing behind if it does not fit', async () => {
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

test('a directory tree that is deeper than the maximum path length is counted, and can be deleted', async () => {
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
