import { randomUUID } from 'node:crypto';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createBusyboxRootfs, connectDocker, importImage } from '../support/engines/docker.js';
import { startTestGateway, useSharedGateway } from '../support/fixtures.js';
import { SHELL, shellPolicy, untilFile } from '../support/policy/shell-policy.js';

const gateway = useSharedGateway({ policy: shellPolicy() });

test('tenant and room names that would collide as container names get separate rooms', async () => {
  const roomIds = [
    ['a-b', 'c'],
    ['a', 'b-c'],
    ['a', 'Room'],
    ['a', 'room'],
    ['A', 'room'],
    ['a', 'x'.repeat(63)],
  ];
  const rooms = await Promise.all(roomIds.map(([tenant, name]) => gateway.room({ tenant, name })));
  await Promise.all(rooms.map((room, index) => room.write(`file${index}`)));
  expect(await Promise.all(rooms.map((room) => room.out('ls')))).toEqual(
    rooms.map((_, index) => `file${index}\n`),
  );
});

test('containers and volumes have the documented labels, and Docker does not log the roomd stream', async () => {
  const room = await gateway.room();
  await room.out('true');
  const { Config, HostConfig, Mounts } = await (await room.container()).inspect();
  expect(Config.Labels).toMatchObject({ 'warroom.instance': gateway.instance, 'warroom.sandbox': 'default' });
  expect(HostConfig.LogConfig.Type).toBe('none');
  expect(await gateway.volumes()).toContain(
    Mounts.find(({ Destination }) => Destination === '/workspace').Name,
  );
});

test('room_close cancels operations and keeps the files, and with deleteWorkspace deletes both files and operations', async () => {
  const room = await gateway.room();
  const volumesBefore = await gateway.volumes();
  const operationId = await room.start('echo text > file; echo written; sleep 999');
  await room.untilOutput(operationId, 'written');
  const container = await room.container();

  expect(await room.call('room_close')).toMatchObject({ status: 'succeeded', workspaceDeleted: false });
  await expect(container.inspect()).rejects.toMatchObject({ statusCode: 404 });
  expect(await room.wait(operationId)).toMatchObject({
    status: 'cancelled',
    message: 'The room was closed.',
  });
  expect((await room.call('room_info')).state).toBe('stopped');
  expect(await room.read('file')).toBe('text\n');

  await room.call('room_close', { deleteWorkspace: true });
  expect((await gateway.volumes()).sort()).toEqual(volumesBefore.sort());
  expect((await room.call('operation_status')).operations).toEqual([]);
  expect(await room.out('ls')).toBe('');
});

test('an idle container is removed and its files are kept, while a container with a running operation stays', async () => {
  const testGateway = await startTestGateway({ policy: shellPolicy({ rooms: { idle: '500ms' } }) });
  const [busy, idle] = [await testGateway.room(), await testGateway.room()];
  const id = await busy.start(untilFile('go'));
  await idle.out('mkdir -p a/b; echo deep > a/b/c; ln -s a/b/c link');
  await expect.poll(async () => (await idle.call('room_info')).state).toBe('stopped');
  await expect.poll(() => testGateway.containers()).toHaveLength(1);

  expect(await idle.out('cat link')).toBe('deep\n');
  await busy.write('go');
  expect((await busy.wait(id)).status).toBe('succeeded');
  await expect.poll(() => testGateway.containers()).toHaveLength(0);
  expect(await testGateway.volumes()).toHaveLength(2);
});

test('a workspace is deleted after the retain period, and another gateway’s workspaces are untouched', async () => {
  const neighbour = await gateway.room();
  await neighbour.write('file', 'mine');
  const container = await neighbour.container();
  const testGateway = await startTestGateway({
    policy: shellPolicy({ rooms: { idle: '200ms', retain: '1s' } }),
    flags: ['--reconcile-interval', '200ms'],
  });
  const room = await testGateway.room();
  await room.write('file');
  await expect.poll(() => testGateway.volumes()).toEqual([]);
  expect((await room.call('workspace_list')).entries).toEqual([]);
  expect((await container.inspect()).State.Running).toBe(true);
  expect(await neighbour.read('file')).toBe('mine');
});

describe('the warm pool', () => {
  const countWarmContainers = (testGateway) => () => testGateway.metric('warroom_pool_containers');
  const countPoolClaims = (testGateway, result) =>
    testGateway.metric('warroom_pool_claims_total', { result });

  test('serves new rooms, refills, never reuses a container, and is removed at shutdown', async () => {
    const testGateway = await startTestGateway({ policy: shellPolicy({ sandbox: { warm: 2 } }) });
    await expect.poll(countWarmContainers(testGateway)).toBe(2);
    const warm = (await testGateway.containers()).map(({ Id }) => Id);
    const first = await testGateway.room();
    await first.out('touch file /tmp/file');
    expect(warm).toContain((await (await first.container()).inspect()).Id);
    expect(await testGateway.metric('warroom_room_start_duration_seconds_count', { source: 'pool' })).toBe(1);

    await first.call('room_close');
    await expect.poll(countWarmContainers(testGateway)).toBe(2);
    expect(await first.out('ls . /tmp')).toBe('.:\nfile\n\n/tmp:\n');
    expect([await countPoolClaims(testGateway, 'hit'), await countPoolClaims(testGateway, 'miss')]).toEqual([
      1, 0,
    ]);
    expect(await (await testGateway.room()).out('ls . /tmp')).toBe('.:\n\n/tmp:\n');

    expect(await testGateway.stop()).toBe(0);
    expect([(await testGateway.containers()).length, (await testGateway.volumes()).length]).toEqual([2, 2]);
  });

  test('gives each room its own container and workspace when first calls race', async () => {
    const sandboxes = { second: { ...shellPolicy().sandboxes.default, pids: 99, warm: 1 } };
    const testGateway = await startTestGateway({
      policy: shellPolicy({
        sandbox: { warm: 3 },
        sandboxes,
        tools: { second: { ...SHELL, sandbox: 'second' } },
        limits: { concurrentCalls: 99 },
      }),
    });
    await expect.poll(countWarmContainers(testGateway)).toBe(4);
    const rooms = await Promise.all(Array.from({ length: 6 }, () => testGateway.room()));
    const appendToLogs = (room, tool) =>
      room.call(tool, { script: `echo ${room.name} >> log; echo ${room.name} >> /tmp/log` });
    await Promise.all(
      rooms.flatMap((room, index) =>
        [...Array(4).fill('sh'), ...(index === 0 ? ['second'] : [])].map((tool) => appendToLogs(room, tool)),
      ),
    );

    for (const [index, room] of rooms.entries()) {
      expect(await room.out('cat /tmp/log')).toBe(`${room.name}\n`.repeat(4));
      expect(await room.read('log')).toBe(`${room.name}\n`.repeat(index === 0 ? 5 : 4));
    }
    await expect.poll(countWarmContainers(testGateway)).toBe(4);
    expect(await testGateway.containers()).toHaveLength(6 + 1 + 4);
    expect(await testGateway.volumes()).toHaveLength(6 + 4);
  });

  test('replaces a warm container when its image changes, when it is lost, and when the sandbox changes', async () => {
    const docker = connectDocker();
    const image = `warroom-test-moving:${randomUUID()}`;
    const ids = [];
    const publish = async (version) => {
      await importImage(docker, image, await createBusyboxRootfs(), [`ENV VERSION=${version}`]);
      ids.push((await docker.getImage(image).inspect()).Id);
    };
    onTestFinished(() => Promise.allSettled(ids.map((id) => docker.getImage(id).remove({ force: true }))));
    await publish(1);
    const testGateway = await startTestGateway({
      policy: shellPolicy({ sandbox: { image, warm: 1 } }),
      flags: ['--reconcile-interval', '300ms'],
    });
    const waitForOnlyWarmContainer = async (matches) => {
      await expect.poll(async () => (await testGateway.containers()).map(matches)).toEqual([true]);
      await expect.poll(countWarmContainers(testGateway)).toBe(1);
      await expect.poll(() => testGateway.volumes()).toHaveLength(1);
      return (await testGateway.containers())[0];
    };
    await waitForOnlyWarmContainer(({ ImageID }) => ImageID === ids[0]);

    await publish(2);
    const { Id: lost } = await waitForOnlyWarmContainer(({ ImageID }) => ImageID === ids[1]);
    await docker.getContainer(lost).kill();
    await waitForOnlyWarmContainer(({ Id }) => Id !== lost);

    await testGateway.stop('SIGKILL');
    testGateway.policy.sandboxes.default.memory = '100Mi';
    await testGateway.start();
    await waitForOnlyWarmContainer(({ Labels }) => Labels['warroom.memory'] === String(100 * 2 ** 20));
    expect(await (await testGateway.room()).out('echo $VERSION')).toBe('2\n');
    expect(await countPoolClaims(testGateway, 'hit')).toBe(1);
  });
});
