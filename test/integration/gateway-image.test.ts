import { statSync } from 'node:fs';
import { GenericContainer, Wait } from 'testcontainers';
import { expect, test } from 'vitest';
import { buildGatewayImage } from '../../scripts/setup/gateway-image.js';
import { has } from '../../scripts/setup/shell.js';
import { dialRoomd } from '../../src/engines/kubernetes/dial-roomd.ts';
import { buildPod } from '../../src/engines/kubernetes/manifests.ts';
import { canReachGateway } from '../../src/engines/kubernetes/network-isolation-check.ts';
import { connect, RoomClient } from '../support/clients.js';
import { busyboxRoot, connectDocker, importImage } from '../support/docker.js';
import { Session } from '../support/engine-bench.js';
import { newId } from '../support/engines.js';
import { MIB, needs } from '../support/fixtures.js';
import { Gateway } from '../support/gateway.js';
import { freePort } from '../support/ports.js';

Object.assign(process.env, {
  TESTCONTAINERS_RYUK_DISABLED: 'true',
  TESTCONTAINERS_HOST_OVERRIDE: '127.0.0.1',
});
const SLOW = { timeout: 600_000 };
const docker = connectDocker();
let built;

function gatewayImage(context) {
  needs(
    context,
    has('apt-get') && has('docker'),
    'Debian or Ubuntu with the docker client, to build the image',
  );
  return (built ??= buildGatewayImage('warroom:test', process.env.WARROOM_TEST_BASE_IMAGE));
}

test(
  'a gateway that runs in its own image lets an agent write, run and commit a Python file',
  SLOW,
  async (context) => {
    const socket = process.env.DOCKER_HOST.slice('unix://'.length);
    const port = await freePort();
    const container = await new GenericContainer(await gatewayImage(context))
      .withNetworkMode('host')
      .withEnvironment({ WARROOM_HOST: '127.0.0.1', WARROOM_PORT: String(port), WARROOM_METRICS_PORT: '0' })
      .withBindMounts([{ source: socket, target: '/var/run/docker.sock' }])
      .withUser(`10001:${statSync(socket).gid}`)
      .withDroppedCapabilities('ALL')
      .withWaitStrategy(Wait.forHealthCheck())
      .withStartupTimeout(170_000)
      .start();
    const logs = await docker.getContainer(container.getId()).logs({ stderr: true });
    const leftovers = Object.assign(new Gateway(), { instance: /"instance":"(\w+)"/.exec(logs)[1] });
    context.onTestFinished(async () => {
      await container.stop();
      await leftovers.dispose();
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
    const image = await importImage(docker, 'warroom-test-variables:1', await busyboxRoot(), variables);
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
      runtimeImage: await gatewayImage(context),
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
    const [volume, key, port] = [`warroom-test-${newId()}`, Buffer.from(newId()), await freePort()];
    const made = [];
    context.onTestFinished(async () => {
      for (const container of made) await container.remove({ force: true });
      await docker.getVolume(volume).remove();
    });
    const run = async ({ image: Image, command }, options, HostConfig) => {
      const mounts = {
        Binds: [`${volume}:/.warroom`],
        Tmpfs: { '/workspace': 'mode=777', '/volume': 'mode=777' },
      };
      made.push(
        await docker.createContainer({
          Image,
          Entrypoint: command,
          Cmd: [],
          ...options,
          HostConfig: { ...mounts, ...HostConfig },
        }),
      );
      await made.at(-1).start();
      return made.at(-1);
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
    const reach = () => dialRoomd('127.0.0.1', port, key);
    await expect.poll(async () => (await reach()).destroy()).toBeDefined();

    await expect(dialRoomd('127.0.0.1', port, Buffer.alloc(16))).rejects.toThrow();
    expect(await canReachGateway(await reach(), [], 0)).toBe(true);
    const session = new Session(await reach(), true);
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
