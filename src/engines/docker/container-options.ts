import { posix } from 'node:path';
import type { ContainerCreateOptions } from 'dockerode';
import type { Sandbox } from '../../policy/policy.ts';
import { HOME, type RoomdSettings, SETTINGS_VARIABLE, SPACES, WORKSPACE } from '../../wire/requests.ts';
import { diskSettings, ROOMD_COMMAND, RUNTIME } from '../runtime.ts';
import { type EngineInfo, hasMode } from './api.ts';
import type { ReadyImage } from './images.ts';
import { mountsOf, type OwnFolder, ROOM_USER } from './own-folder.ts';

/**
 * The mount point through which new volumes are given to the room's user.
 *
 * A new volume belongs to root, and without a privileged process, the only way to change that is to unpack an archive
 * onto it. Docker unpacks only into writable volumes, and never changes the owner of the directory that it unpacks
 * into. So the workspace is mounted a second time, as a subdirectory of an empty volume at this path. The empty volume
 * belongs to root, so no room can write to it.
 */
export const HANDOVER = '/.warroom-handover';

/** Returns the subdirectories of `CHOWN_MOUNT` whose owner must be changed to the room's user. */
export function handedOver({ workspace, spaces = [] }: Sandbox, image: ReadyImage): string[] {
  return [
    ...(workspace === 'read-write' && !image.hasWorkspace ? [posix.basename(WORKSPACE)] : []),
    ...spaces.map(({ kind }) => kind),
  ];
}

/** What a container's options depend on, besides its sandbox and its image. */
export interface Placement {
  name: string;
  labels: Record<string, string>;
  workspaceVolume: string;
  spaceVolume: (id: string) => string;
  engine: EngineInfo;
  ownFolder: OwnFolder | undefined;
}

/** Returns Docker's options for a room's container. All of the container's isolation and limits are set here. */
export function containerOptions(
  sandbox: Sandbox,
  image: ReadyImage,
  placement: Placement,
): ContainerCreateOptions {
  const readOnly = sandbox.workspace === 'read-only';
  const { ownFolder, engine } = placement;
  const { uid, gid } = ownFolder?.user ?? ROOM_USER;
  const env = Object.fromEntries(
    image.env
      .filter((each) => each.includes('='))
      .map((each) => [each.split('=', 1)[0] ?? '', each.replace(/^[^=]*=/, '')]),
  );
  const settings: RoomdSettings = {
    env,
    memory: sandbox.memory,
    ...diskSettings(sandbox),
    proxy: sandbox.network && true,
    unmetered: ownFolder && true,
  };

  const scratch = `rw,exec,nosuid,nodev,size=${sandbox.tmp}`;
  const own = `${scratch},uid=${uid},gid=${gid},mode=700`;
  // Docker would back each VOLUME of the image with a writable volume of unlimited size, so these get a tmpfs instead.
  const covered = image.volumes
    .map((path) => posix.resolve('/', path))
    .filter((path) => path !== WORKSPACE && path !== '/etc');

  return {
    name: placement.name,
    Labels: placement.labels,
    Image: image.id,
    Entrypoint: ROOMD_COMMAND,
    Cmd: [],
    // A name without a value unsets the image's environment variable. NODE_OPTIONS or LD_PRELOAD must not affect roomd.
    Env: [
      ...Object.keys(env).filter((name) => name !== SETTINGS_VARIABLE),
      `${SETTINGS_VARIABLE}=${JSON.stringify(settings)}`,
    ],
    User: `${uid}:${gid}`,
    Hostname: 'room',
    WorkingDir: '/',
    Healthcheck: { Test: ['NONE'] },
    StopSignal: 'SIGKILL',
    // Standard input stays open when a gateway disconnects, so that the next one can attach. With a bind mount it
    // closes instead, so that no container outlives the user's session.
    OpenStdin: true,
    StdinOnce: ownFolder !== undefined,
    // The container has only loopback. With this option it also starts much faster than with `NetworkMode` alone.
    NetworkDisabled: true,
    HostConfig: {
      NetworkMode: 'none',
      // roomd must be PID 1, which no process in the container can stop or kill. Some daemons add an init by default.
      Init: false,
      ReadonlyRootfs: true,
      CapDrop: ['ALL'],
      // SELinux would deny access to the user's directory, and relabelling that directory would outlast the session.
      SecurityOpt: [
        'no-new-privileges',
        ...(ownFolder && hasMode(engine, 'selinux') ? ['label=disable'] : []),
      ],
      // With userns-remap, no user in the container would map to the owner of the user's directory.
      ...(ownFolder && hasMode(engine, 'userns') && { UsernsMode: 'host' }),
      // Some daemons default to the host's cgroup namespace, in which roomd would read the whole machine's usage.
      ...(engine.CgroupVersion === '2' && { CgroupnsMode: 'private' }),
      Runtime: sandbox.runtime,
      NanoCpus: Math.round(Math.min(sandbox.cpus, engine.NCPU) * 1e9),
      Memory: sandbox.memory,
      MemorySwap: sandbox.memory,
      PidsLimit: sandbox.pids,
      ShmSize: sandbox.tmp,
      Ulimits: [
        { Name: 'fsize', Soft: sandbox.disk, Hard: sandbox.disk },
        { Name: 'core', Soft: 0, Hard: 0 },
      ],
      // The stream carries users' files and output, which must not accumulate in the daemon's logs.
      LogConfig: { Type: 'none', Config: {} },
      Tmpfs: {
        ...Object.fromEntries(covered.map((path) => [path, own])),
        '/tmp': `${scratch},mode=1777`,
        [HOME]: own,
      },
      // Docker adds SELinux's shared label, `z`, automatically only if a bind has no mode, and these all have one.
      Binds: [
        `${image.runtimeVolume}:${RUNTIME}:ro,nocopy`,
        `${image.etcVolume}:/etc:ro,nocopy`,
        ...(ownFolder ? [] : workspaceBinds(sandbox, image, placement)),
      ].map((bind) => `${bind},z`),
      Mounts: ownFolder && mountsOf(ownFolder, readOnly),
    },
  };
}

function workspaceBinds(
  sandbox: Sandbox,
  image: ReadyImage,
  { workspaceVolume, spaceVolume }: Placement,
): string[] {
  const mode = sandbox.workspace === 'read-only' ? 'ro,nocopy' : image.hasWorkspace ? 'rw' : 'rw,nocopy';
  const spaces = new Map<string, string>(sandbox.spaces?.map(({ kind, id }) => [kind, spaceVolume(id)]));
  const handover = handedOver(sandbox, image).map(
    (name) => `${spaces.get(name) ?? workspaceVolume}:${HANDOVER}/${name}:rw,nocopy`,
  );
  return [
    `${workspaceVolume}:${WORKSPACE}:${mode}`,
    ...[...spaces].map(([kind, volume]) => `${volume}:${SPACES}/${kind}:rw,nocopy`),
    ...(handover.length > 0 ? [`${image.handoverVolume}:${HANDOVER}:rw,nocopy`, ...handover] : []),
  ];
}
