import { PassThrough } from 'node:stream';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { buildContainerOptions } from '../../src/engines/docker/container-options.ts';
import { ensureImage } from '../../src/engines/docker/images/image-preparer.ts';
import { followProgressEvents } from '../../src/engines/docker/images/pull-image.ts';

describe('a container', () => {
  const sandbox = { cpus: 1, workspace: 'read-write', spaces: [{ kind: 'team', id: 'one' }] };
  const image = { env: [], volumes: [], runtimeVolume: 'run', etcVolume: 'etc', chownVolume: 'over' };
  const projectMount = { root: '/project', user: { uid: 501, gid: 20 }, listProtectedMounts: () => [] };
  const buildHostConfig = (engine, bindMount) =>
    buildContainerOptions(sandbox, image, {
      workspaceVolume: 'work',
      getSpaceVolume: (id) => id,
      dockerInfo: { NCPU: 2, ...engine },
      bindMount,
    }).HostConfig;
  const hardened = { SecurityOptions: ['name=selinux', 'name=userns'] };

  test('disables SELinux labels and user remapping only when it has a bind mount', () => {
    expect(buildHostConfig(hardened, projectMount)).toMatchObject({
      SecurityOpt: ['no-new-privileges', 'label=disable'],
      UsernsMode: 'host',
    });
    for (const { SecurityOpt, UsernsMode } of [buildHostConfig(hardened), buildHostConfig({}, projectMount)])
      expect([SecurityOpt, UsernsMode]).toEqual([['no-new-privileges'], undefined]);
  });

  test('requests the shared SELinux label for each of its volumes', () => {
    expect(buildHostConfig(hardened).Binds.map((bind) => bind.split(',').at(-1))).toEqual(Array(7).fill('z'));
  });

  test('has a private cgroup namespace on cgroup v2, whatever the engine’s default is', () => {
    const modes = ['1', '2'].map((CgroupVersion) => buildHostConfig({ CgroupVersion }).CgroupnsMode);
    expect(modes).toEqual([undefined, 'private']);
  });
});

describe('ten minutes of pull or build events', () => {
  async function followEvents(eventsAt) {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const body = new PassThrough();
    const outcome = followProgressEvents(body, () => {}).then(() => 'finished', String);
    for (let minute = 0; minute < 10; minute++) {
      for (const event of eventsAt(minute)) body.write(`${JSON.stringify(event)}\r\n`);
      await new Promise(setImmediate);
      await vi.advanceTimersByTimeAsync(60_000);
    }
    body.end();
    return outcome;
  }
  const layer = (id, current) => ({ id, status: 'Downloading', progressDetail: { current, total: 99 } });

  test('count as a stall if each layer only repeats its state', async () => {
    expect(await followEvents(() => [layer('a', 1), layer('b', 2)])).toContain('no progress for 5 minutes');
  });

  test('count as progress if one layer advances, or if a build keeps printing the same text', async () => {
    expect(await followEvents((minute) => [layer('a', 1), layer('b', minute)])).toBe('finished');
    expect(await followEvents(() => [{ stream: '.' }])).toBe('finished');
  });
});

test('an image that is built from packages is never pulled if it has no repository', async () => {
  const inspected = [];
  const api = {
    request: async (call) => call({ getImage: (name) => ({ inspect: () => void inspected.push(name) }) }),
  };
  await expect(ensureImage(api, 'warroom-sandbox:0123', () => {})).rejects.toThrow('has not been built');
  expect(inspected).toEqual(['warroom-sandbox:0123']);
});
