import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import {
  createBusyboxRootfs,
  connectDocker,
  importImage,
  startPrivilegedSidecar,
} from '../support/engines/docker.js';
import {
  LOCAL_LINUX_REQUIREMENT,
  skipUnlessMet,
  startTestGateway,
  createTempDirectory,
} from '../support/fixtures.js';
import { shellPolicy } from '../support/policy/shell-policy.js';
import { startImageRegistry } from '../support/servers/image-registry.js';

const docker = connectDocker();
const removeAfterTest = (image) =>
  onTestFinished(() =>
    docker
      .getImage(image)
      .remove({ force: true })
      .catch(() => {}),
  );

async function startTestRegistry(context, options) {
  skipUnlessMet(context, ...LOCAL_LINUX_REQUIREMENT);
  const started = await startImageRegistry(options);
  onTestFinished(started.close);
  removeAfterTest(started.image);
  return started;
}

async function importTestImage(root, changes) {
  const name = `warroom-test-image:${randomUUID()}`;
  removeAfterTest(name);
  return importImage(docker, name, await root, changes);
}

const startRoomInSandbox = async (sandbox, gatewayOptions) =>
  (await startTestGateway({ policy: shellPolicy({ sandbox }), ...gatewayOptions })).room();

test('a missing image is pulled with the user’s Docker credentials, and the client receives progress', async (context) => {
  const { host, image, release } = await startTestRegistry(context, { login: 'user:pass:word' });
  const config = createTempDirectory();
  writeFileSync(
    join(config, 'config.json'),
    JSON.stringify({ auths: { [host]: { auth: btoa('user:pass:word') } } }),
  );
  const room = await startRoomInSandbox({ image }, { env: { DOCKER_CONFIG: config } });
  const messages = [];
  const call = room.sh('echo pulled', { onprogress: ({ message }) => messages.push(message) });
  await expect.poll(() => messages.join('')).toMatch(/Pulling .*present:1: .* of /);
  release();
  expect((await call).stdout).toBe('pulled\n');
});

test('a nonexistent image is refused with its name and the registry’s error, and leaves no volume', async (context) => {
  const { missing } = await startTestRegistry(context);
  const room = await startRoomInSandbox({ image: missing });
  const result = await room.sh('true');
  expect(result).toMatchObject({ status: 'refused', code: 'image_unavailable' });
  expect(result.message).toMatch(new RegExp(`${missing}.*(manifest unknown|not found)`));
  expect(await room.gateway.volumes()).toEqual([]);
});

test('a room that is stuck starting reports why, and can be deleted', async (context) => {
  const room = await startRoomInSandbox({ image: (await startTestRegistry(context)).image });
  const { operationId } = await room.call('start', { script: 'true' });
  await expect
    .poll(async () => (await room.call('operation_status', { operationId })).message)
    .toContain('Pulling');
  expect((await room.call('room_info')).state).toBe('starting');

  expect((await room.call('room_close', { deleteWorkspace: true })).status).toBe('succeeded');
  expect((await room.wait(operationId)).status).toBe('cancelled');
  expect((await room.call('room_info')).state).toBe('new');
});

test('when the engine cannot start a container, the call reports the engine’s reason, and the room can be deleted', async () => {
  const room = await startRoomInSandbox({ runtime: 'no-such-runtime' });
  expect(await room.sh('true')).toMatchObject({
    code: 'room_start_failed',
    message: expect.stringContaining('no-such-runtime'),
  });
  expect((await room.call('room_info')).lastFailure).toContain('no-such-runtime');
  await room.call('room_close', { deleteWorkspace: true });
  expect([await room.gateway.containers(), await room.gateway.volumes()]).toEqual([[], []]);
});

test('an image’s ENV applies to commands, but its settings and files affect neither roomd nor the workspace', async () => {
  const extra = [
    { name: 'workspace/from-image', content: 'x' },
    { name: 'etc/passwd', content: 'root:x:0:0::/:/bin/sh\nnode:x:1000:1000::/home/node:/bin/sh\n' },
  ];
  const changes = [
    'ENV NODE_OPTIONS="--require /missing.js" LD_PRELOAD=/missing.so GREETING="a=b c"',
    'ENTRYPOINT ["/bin/false"]',
    'CMD ["--bad"]',
    'USER root',
    'WORKDIR /absent',
    'VOLUME /data',
  ];
  const room = await startRoomInSandbox({
    image: await importTestImage(createBusyboxRootfs({ extra }), changes),
  });
  expect(await room.out('echo "$GREETING $NODE_OPTIONS"; id -un; ls -A; touch made')).toBe(
    'a=b c --require /missing.js\nwarroom\n',
  );
  await startPrivilegedSidecar(await room.container(), 'cat /proc/1/environ > /proc/1/root/tmp/environ');
  await expect.poll(async () => (await room.sh('cat /tmp/environ')).stdout).toContain('WARROOM_ROOMD=');
  expect(await room.out('tr "\\0" "\\n" < /tmp/environ | cut -d= -f1')).not.toMatch(
    /NODE_OPTIONS|LD_PRELOAD/,
  );
  expect(await room.out('grep " /data " /proc/mounts')).toMatch(/^tmpfs /);
});

test('in an image without mkfifo, all output arrives through pipes, and a background child does not block the call', async () => {
  const room = await startRoomInSandbox({
    image: await importTestImage(createBusyboxRootfs({ without: ['mkfifo'] })),
  });
  expect(await room.sh('sleep 999 & seq 300000; echo oops > /dev/stderr; exit 3')).toMatchObject({
    exitCode: 3,
    stdoutBytes: 1_988_895,
    stderr: 'oops\n',
  });
});

test('--node-image supplies roomd’s Node runtime, which is restored if its volume is deleted', async (context) => {
  skipUnlessMet(context, ...LOCAL_LINUX_REQUIREMENT);
  const listing = execFileSync('ldd', [process.execPath], { encoding: 'utf8' });
  const copy = (name, file = name) => ({ name: name.slice(1), mode: 0o755, content: readFileSync(file) });
  const extra = [
    ...listing.match(/\/\S+(?= \(0x)/g).map((file) => copy(file)),
    copy('/usr/local/bin/node', process.execPath),
    { name: 'usr/bin/ldd', mode: 0o755, content: '#!/bin/sh\nLD_TRACE_LOADED_OBJECTS=1 exec "$1"\n' },
  ];
  const nodeImage = await importTestImage(createBusyboxRootfs({ extra }));
  const runtimeVolumes = [];
  onTestFinished(() => Promise.allSettled(runtimeVolumes.map((name) => docker.getVolume(name).remove())));
  const room = await startRoomInSandbox({}, { flags: ['--node-image', nodeImage] });
  expect(await room.out('echo works')).toBe('works\n');
  const runtime = (await (await room.container()).inspect()).Mounts.find(
    ({ Destination }) => Destination === '/.warroom',
  ).Name;
  runtimeVolumes.push(runtime);

  // This simulates `docker volume prune`.
  await room.call('room_close');
  await docker.getVolume(runtime).remove();
  expect(await room.out('echo again')).toBe('again\n');
});
