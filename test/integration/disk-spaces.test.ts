/** Tests the disk quota when each space is a volume with its own size limit. A tmpfs provides that on any engine. */
import { expect, onTestFinished, test } from 'vitest';
import { BUSYBOX, createTar } from '../support/engines/docker.js';
import { MIB, startTestGateway } from '../support/fixtures.js';
import { shellPolicy } from '../support/policy/shell-policy.js';

const policy = shellPolicy({
  sandbox: { disk: '16Mi' },
  roles: { engineer: { tools: ['*', 'room_*'], spaces: ['user', 'role'] } },
});
const QUOTA_EXCEEDED = { status: 'failed', code: 'quota_exceeded' };

async function listSpaceVolumes(gateway) {
  return (await gateway.volumes()).filter((name) => name.startsWith('warroom-space-'));
}

async function createRoomWithSpaceLimit(mebibytes) {
  const gateway = await startTestGateway({ policy });
  const room = await gateway.room();
  await room.out('true');
  await room.call('room_close');
  const spaces = await listSpaceVolumes(gateway);
  expect(spaces).toHaveLength(2);
  for (const Name of spaces) {
    await gateway.docker.getVolume(Name).remove();
    await gateway.docker.createVolume({
      Name,
      Labels: { 'warroom.instance': gateway.instance },
      DriverOpts: { type: 'tmpfs', device: 'tmpfs', o: `size=${mebibytes}m,uid=1000,gid=1000` },
    });
  }
  return room;
}

/**
 * Writes 20 MiB into each space before the room starts. The helper container keeps running, because a tmpfs loses its
 * files when it is unmounted.
 */
async function fillPastTwiceTheQuota({ gateway }) {
  const helperContainer = await gateway.docker.createContainer({
    Image: BUSYBOX,
    Cmd: ['sleep', '999'],
    HostConfig: {
      NetworkMode: 'none',
      Binds: (await listSpaceVolumes(gateway)).map((name, index) => `${name}:/${index}`),
    },
  });
  onTestFinished(() => helperContainer.remove({ force: true }));
  await helperContainer.start();
  const archive = await createTar([{ name: 'large', content: Buffer.alloc(20 * MIB) }]);
  for (const path of ['/0', '/1']) await helperContainer.putArchive(archive, { path });
}

test('a fast command that exceeds the quota in a space is stopped', async () => {
  const room = await createRoomWithSpaceLimit(32);
  await room.out('fallocate -l 15M /spaces/user/a');
  expect(await room.sh('fallocate -l 2M /spaces/user/b')).toMatchObject(QUOTA_EXCEEDED);
});

test('deleted files in a space count towards the quota while they are open', async () => {
  const room = await createRoomWithSpaceLimit(32);
  const write = (fd) => `head -c 9000000 /dev/zero >&${fd}`;
  expect(
    await room.sh(`cd /spaces/user; exec 3> a 4> b; rm a b; ${write(3)}; ${write(4)}; sleep 999`),
  ).toMatchObject(QUOTA_EXCEEDED);
});

test('above twice the quota, a command can still free space if the spaces have a hard limit', async () => {
  const room = await createRoomWithSpaceLimit(32);
  await fillPastTwiceTheQuota(room);
  expect(await room.out('rm /spaces/user/large /spaces/role/large && echo text > file && cat file')).toBe(
    'text\n',
  );
});

test('above twice the quota, commands are refused if the spaces could grow much larger', async () => {
  const room = await createRoomWithSpaceLimit(1024);
  await fillPastTwiceTheQuota(room);
  expect(await room.sh('true')).toMatchObject({
    status: 'refused',
    code: 'quota_exceeded',
    message: expect.stringContaining('an operator deletes a space'),
  });
});
