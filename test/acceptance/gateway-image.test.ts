import { statSync } from 'node:fs';
import { GenericContainer, Wait } from 'testcontainers';
import { expect, test } from 'vitest';
import { buildGatewayImage } from '../../scripts/setup/gateway-image.js';
import { hasProgram } from '../../scripts/setup/shell.js';
import { dialRoomd } from '../../src/engines/kubernetes/dial-roomd.ts';
import { buildPod } from '../../src/engines/kubernetes/manifests.ts';
import { canReachGateway } from '../../src/engines/kubernetes/network-isolation-check.ts';
import { connect, RoomClient } from '../support/clients/room-client.js';
import { createBusyboxRootfs, connectDocker, importImage } from '../support/engines/docker.js';
import { RoomdSession } from '../support/engines/engine-harness.js';
import { randomId } from '../support/engines/engines.js';
import { MIB, skipUnlessMet } from '../support/fixtures.js';
import { Gateway } from '../support/gateway/gateway.js';
import { findFreePort } from '../support/servers/free-port.js';

Object.assign(process.env, {
  TESTCONTAINERS_RYUK_DISABLED: 'true',
  TESTCONTAINERS_HOST_OVERRIDE: '127.0.0.1',
});
const SLOW = { timeout: 600_000 };
const docker = connectDocker();
let imageBuild;

function getGatewayImage(context) {
  skipUnlessMet(
    context,
    hasProgram('apt-get') && hasProgram('docker'),
    'Debian or Ubuntu with the docker client, to build the image',
  );
  return (imageBuild ??= buildGatewayImage('warroom:test', process.env.WARROOM_TEST_BASE_IMAGE));
}

test(
  'a gateway that runs in its own image lets an agent write, run and commit a Python file',
  SLOW,
  async (context) => {
    const socket = process.env.DOCKER_HOST.slice('unix://'.length);
    const port = await findFreePort();
    const container = await new GenericContainer(await getGatewayImage(context))
      .withNetworkMode('host')
      .withEnvironment({ WARROOM_HOST: '127.0.0.1', WARROOM_PORT: String(port), WARROOM_METRICS_PORT: '0' })
      .withBindMounts([{ source: socket, target: '/var/run/docker.sock' }])
      .withUser(`10001:${statSync(socket).gid}`)
      .withDroppedCapabilities('ALL')
      .withWaitStrategy(Wait.forHealthCheck())
      .withStartupTimeout(170_000)
      .start();
    const logs = await docker.getContainer(container.getId()).logs({ stderr: true });
    const cleaner = Object.assign(new Gateway(), { instance: /"instance":"(\w+)"/.exec(logs)[1] });
    context.onTestFinished(async () => {
      await container.stop();
      await cleaner.dispose();
    });

    expect((await docker.getImage('warroom:test').inspect()).Config.User).toBe('10001:10001');
    const { stdout } = await container.exec(
      'warroom token --tenant acme --role engineer --room demo'.split(' '),
    );
    const room = new RoomClient(undefined, await connect(`http://127.0.0.1:${port}/mcp`, stdout.trim()));
    const run = async (tool, args) => {
      const result = await room.call(tool, args);
      return result.status === 'running' ? room.wait(result.operationId) : result;
    };
    await room.write('hello.py', 'print(6 * 7)');
    expect(await run('run_python', { path: 'hello.py' })).toMatchObject({
      status: 'succeeded',
      stdout: '42\n',
    });
    for (const [tool, args] of [['git_init'], ['git_add'], ['git_commit', { message: 'Add hello.py' }]])
      expect(await run(tool, args)).toMatchObject({ status: 'succeeded' });
    expect((await run('git_log')).stdout).toContain('Add hello.py');
    await room.client.close();
  },
);

test(
  'a Pod’s init and main commands start roomd, regardless of the environment variables in the room’s image',
  SLOW,
  async (context) => {
    const variables = [
      'ENV NODE_OPTIONS=--no-such-option',
      'ENV LD_PRELOAD=/bin/busybox',
      'ENV odd.name="two words"',
    ];
    const image = await importImage(
      docker,
      'warroom-test-variables:1',
      await createBusyboxRootfs(),
      variables,
    );
    const sandbox = {
      image,
      cpus: 1,
      memory: 128 * MIB,
      pids: 40,
      disk: 8 * MIB,
      tmp: MIB,
      workspace: 'read-write',
    };
    const settings = {
      runtimeImage: await getGatewayImage(context),
      pullSecrets: [],
      cpuRequest: 1,
      memoryRequest: MIB,
    };
    const { spec } = buildPod(
      { instance: 'i', terminatingPodIds: [] },
      { id: 'c', workspace: 'w', sandbox: 's' },
      sandbox,
      settings,
    );
    const [volume, key, port] = [`warroom-test-${randomId()}`, Buffer.from(randomId()), await findFreePort()];
    const containers = [];
    context.onTestFinished(async () => {
      for (const container of containers) await container.remove({ force: true });
      await docker.getVolume(volume).remove();
    });
    const run = async ({ image: Image, command }, options, HostConfig) => {
      const mounts = {
        Binds: [`${volume}:/.warroom`],
        Tmpfs: { '/workspace': 'mode=777', '/volume': 'mode=777' },
      };
      containers.push(
        await docker.createContainer({
          Image,
          Entrypoint: command,
          Cmd: [],
          ...options,
          HostConfig: { ...mounts, ...HostConfig },
        }),
      );
      await containers.at(-1).start();
      return containers.at(-1);
    };

    // The init container runs as root here, because a new Docker volume belongs to root, unlike a Pod's volume.
    expect(
      await (await run(spec.initContainers[0], { User: '0' }, { NetworkMode: 'none' })).wait(),
    ).toMatchObject({ StatusCode: 0 });
    const [{ name, value }, { name: keyName }] = spec.containers[0].env;
    const Env = [
      `${name}=${JSON.stringify({ ...JSON.parse(value), listen: { host: '127.0.0.1', port } })}`,
      `${keyName}=${key.toString('hex')}`,
    ];
    await run(
      spec.containers[0],
      { User: '1000', Env },
      { NetworkMode: 'host', Init: true, PidsLimit: 1000 },
    );
    const dial = () => dialRoomd('127.0.0.1', port, key);
    await expect.poll(async () => (await dial()).destroy()).toBeDefined();

    await expect(dialRoomd('127.0.0.1', port, Buffer.alloc(16))).rejects.toThrow();
    expect(await canReachGateway(await dial(), [], 0)).toBe(true);
    const session = new RoomdSession(await dial(), true);
    expect(await session.open('status', { release: [] }).reply).toMatchObject({ used: false });
    const { stdout } = await session.sh('ulimit -f; tr "\\0" "\\n" < /proc/$$/environ; true');
    expect(stdout.split('\n')).toEqual(
      expect.arrayContaining(['16384', 'NODE_OPTIONS=--no-such-option', 'odd.name=two words']),
    );
    expect(stdout).not.toContain(keyName);
    expect(await session.sh('for i in $(seq 60); do sleep 600 & done; wait')).toMatchObject({
      stoppedFor: 'pids',
    });
    session.close(new Error('the test is over'));
  },
);
