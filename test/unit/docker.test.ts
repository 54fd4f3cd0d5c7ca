import { PassThrough } from 'node:stream';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { buildContainerOptions } from '../../src/engines/docker/container-options.ts';
import { ensureImage } from '../../src/engines/docker/images/image-preparer.ts';
import { followProgressEvents } from '../../src/engines/docker/images/pull-image.ts';

describe('a container', () => {
  const sandbox = { cpus: 1, workspace: 'read-write', spaces: [{ kind: 'team', id: 'one' }] };
  const image = { env: [], volumes: [], runtimeVolume: 'run', etcVolume: 'etc', chownVolume: 'over' };
  const folder = { root: '/project', user: { uid: 501, gid: 20 }, listProtectedMounts: () => [] };
  const hostConfig = (engine, ownFolder) =>
    buildContainerOptions(sandbox, image, {
      workspaceVolume: 'work',
      getSpaceVolume: (id) => id,
      dockerInfo: { NCPU: 2, ...engine },
      bindMount: ownFolder,
    }).HostConfig;
  const hardened = { SecurityOptions: ['name=selinux', 'name=userns'] };

  test('disables SELinux labels and user remapping only when it has a bind mount', () => {
    expect(hostConfig(hardened, folder)).toMatchObject({
      SecurityOpt: ['no-new-privileges', 'label=disable'],
      UsernsMode: 'host',
    });
    for (const { SecurityOpt, UsernsMode } of [hostConfig(hardened), hostConfig({}, folder)])
      expect([SecurityOpt, UsernsMode]).toEqual([['no-new-privileges'], undefined]);
  });

  test('requests the shared SELinux label for each of its volumes', () => {
    expect(hostConfig(hardened).Binds.map((bind) => bind.split(',').at(-1))).toEqual(Array(7).fill('z'));
  });

  test('has a private cgroup namespace on cgroup v2, whatever the engine’s default is', () => {
    const modes = ['1', '2'].map((CgroupVersion) => hostConfig({ CgroupVersion }).CgroupnsMode);
    expect(modes).toEqual([undefined, 'private']);
  });
});

describe('ten minutes of pull or build events', () => {
  async function follow(eventsAt) {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => void vi.useRealTimers());
    const body = new PassThrough();
    const outcome = followProgressEvents(body, () => {}).then(() => 'finished', String);
    for (let minute = 0; minute < 10; minute++) {
      for (const each of eventsAt(minute)) body.write(`${JSON.stringify(each)}\r\n`);
      await new Promise(setImmediate);
      await vi.advanceTimersByTimeAsync(60_000);
    }
    body.end();
    return outcome;
  }
  const layer = (id, current) => ({ id, status: 'Downloading', progressDetail: { current, total: 99 } });

  test('count as a stall if each layer only repeats its state', async () => {
    expect(await follow(() => [layer('a', 1), layer('b', 2)])).toContain('no progress for 5 minutes');
  });

  test('count as progress if one layer advances, or if a build keeps printing the same text', async () => {
    expect(await follow((minute) => [layer('a', 1), layer('b', minute)])).toBe('finished');
    expect(await follow(() => [{ stream: '.' }])).toBe('finished');
  });
});

test('an image that is built from packages is never pulled if it has no repository', async () => {
  const asked = [];
  const api = {
    request: async (call) => call({ getImage: (name) => ({ inspect: () => void asked.push(name) }) }),
  };
  await expect(ensureImage(api, 'warroom-sandbox:0123', () => {})).rejects.toThrow('has not been built');
  expect(asked).toEqual(['warroom-sandbox:0123']);
});
