import { posix } from 'node:path';
import type { ContainerCreateOptions } from 'dockerode';
import type { Sandbox } from '../../policy/policy.ts';
import { HOME, type RoomdSettings, SETTINGS_VARIABLE, SPACES, WORKSPACE } from '../../wire/requests.ts';
import { diskSettings, ROOMD_COMMAND, RUNTIME } from '../runtime.ts';
import { type EngineInfo, hasMode } from './api.ts';
import type { ReadyImage } from './images.ts';
import { mountsOf, type OwnFolder, ROOM_USER } from './own-folder.ts';

/**
 * A new volume belongs to root, and only an archive can change that without a privileged process. Docker
 * unpacks only into writable volumes, and never changes the folder that it unpacks into. So the workspace is
 * mounted once more, inside this empty volume. That belongs to root, so no room can write to it.
 */
export const HANDOVER = '/.warroom-handover';

/** The folders under `HANDOVER` that are to become the room's user's. */
export function handedOver({ workspace, spaces = [] }: Sandbox, image: ReadyImage): string[] {
  return [
    ...(workspace === 'read-write' && !image.hasWorkspace ? [posix.basename(WORKSPACE)] : []),
    ...spaces.map(({ kind }) => kind),
  ];
}

export interface Placement {
  name: string;
  labels: Record<string, string>;
  workspaceVolume: string;
  spaceVolume: (id: string) => string;
  engine: EngineInfo;
  ownFolder: OwnFolder | undefined;
}

/** Everything that makes a container a sandbox. */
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
  // Docker would give each VOLUME of the image a writable volume with no bound.
  const covered = image.volumes
    .map((path) => posix.resolve('/', path))
    .filter((path) => path !== WORKSPACE && path !== '/etc');

  return {
    name: placement.name,
    Labels: placement.labels,
    Image: image.id,
    Entrypoint: ROOMD_COMMAND,
    Cmd: [],
    // A name without a value unsets the image's variable: NODE_OPTIONS or LD_PRELOAD must not reach roomd.
    Env: [
      ...Object.keys(env).filter((name) => name !== SETTINGS_VARIABLE),
      `${SETTINGS_VARIABLE}=${JSON.stringify(settings)}`,
    ],
    User: `${uid}:${gid}`,
    Hostname: 'room',
    WorkingDir: '/',
    Healthcheck: { Test: ['NONE'] },
    StopSignal: 'SIGKILL',
    // Standard input stays open when a gateway goes, for the next one. On a user's folder, nothing outlives its session.
    OpenStdin: true,
    StdinOnce: ownFolder !== undefined,
    // Loopback only. It also starts far sooner than the network mode alone.
    NetworkDisabled: true,
    HostConfig: {
      NetworkMode: 'none',
      // roomd is PID 1, which no process in the container can stop or kill. A daemon's default may be to add an init.
      Init: false,
      ReadonlyRootfs: true,
      CapDrop: ['ALL'],
      // SELinux keeps a container out of a user's folder, and new labels on it would outlast the session.
      SecurityOpt: [
        'no-new-privileges',
        ...(ownFolder && hasMode(engine, 'selinux') ? ['label=disable'] : []),
      ],
      // Under userns-remap, no user of the container would be the folder's owner.
      ...(ownFolder && hasMode(engine, 'userns') && { UsernsMode: 'host' }),
      // An engine's default may be the host's namespace, where roomd would read the whole machine's figures.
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
      // The stream carries users' files and output, which must not pile up in the engine's logs.
      LogConfig: { Type: 'none', Config: {} },
      Tmpfs: {
        ...Object.fromEntries(covered.map((path) => [path, own])),
        '/tmp': `${scratch},mode=1777`,
        [HOME]: own,
      },
      // Docker gives a volume SELinux's shared label, `z`, by itself only where the bind names no mode.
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
