import { posix } from 'node:path';
import type { ContainerCreateOptions } from 'dockerode';
import type { Sandbox } from '../../policy/policy.ts';
import {
  HOME_DIR,
  type RoomdSettings,
  SETTINGS_VARIABLE,
  SPACES_DIR,
  WORKSPACE_DIR,
} from '../../wire/requests.ts';
import { buildDiskSettings, ROOMD_COMMAND, RUNTIME_DIRECTORY } from '../roomd-runtime.ts';
import { type DockerInfo, hasSecurityOption } from './client/docker-api.ts';
import type { PreparedImage } from './images/image-preparer.ts';
import { buildBindMounts, type BindMount, ROOM_USER } from './bind-mount.ts';

/**
 * The mount point through which new volumes are given to the room's user.
 *
 * A new volume belongs to root, and without a privileged process, the only way to change that is to unpack an archive
 * onto it. Docker unpacks only into writable volumes, and never changes the owner of the directory that it unpacks
 * into. So the workspace is mounted a second time, as a subdirectory of an empty volume at this path. The empty volume
 * belongs to root, so no room can write to it.
 */
export const CHOWN_MOUNT = '/.warroom-handover';

/** Returns the subdirectories of `CHOWN_MOUNT` whose owner must be changed to the room's user. */
export function listChownTargets({ workspace, spaces = [] }: Sandbox, image: PreparedImage): string[] {
  return [
    ...(workspace === 'read-write' && !image.hasUserOwnedWorkspace ? [posix.basename(WORKSPACE_DIR)] : []),
    ...spaces.map(({ kind }) => kind),
  ];
}

/** What a container's options depend on, besides its sandbox and its image. */
export interface ContainerContext {
  name: string;
  labels: Record<string, string>;
  workspaceVolume: string;
  getSpaceVolume: (id: string) => string;
  dockerInfo: DockerInfo;
  bindMount: BindMount | undefined;
}

/** Returns Docker's options for a room's container. All of the container's isolation and limits are set here. */
export function buildContainerOptions(
  sandbox: Sandbox,
  image: PreparedImage,
  context: ContainerContext,
): ContainerCreateOptions {
  const readOnly = sandbox.workspace === 'read-only';
  const { bindMount, dockerInfo } = context;
  const { uid, gid } = bindMount?.user ?? ROOM_USER;
  const env = Object.fromEntries(
    image.env
      .filter((variable) => variable.includes('='))
      .map((variable) => [variable.split('=', 1)[0] ?? '', variable.replace(/^[^=]*=/, '')]),
  );
  const settings: RoomdSettings = {
    env,
    memory: sandbox.memory,
    ...buildDiskSettings(sandbox),
    proxy: sandbox.network && true,
    unmetered: bindMount && true,
  };

  const tmpfsOptions = `rw,exec,nosuid,nodev,size=${sandbox.tmp}`;
  const privateTmpfsOptions = `${tmpfsOptions},uid=${uid},gid=${gid},mode=700`;
  // Docker would back each VOLUME of the image with a writable volume of unlimited size, so these get a tmpfs instead.
  const imageVolumePaths = image.volumes
    .map((path) => posix.resolve('/', path))
    .filter((path) => path !== WORKSPACE_DIR && path !== '/etc');

  return {
    name: context.name,
    Labels: context.labels,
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
    StdinOnce: bindMount !== undefined,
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
        ...(bindMount && hasSecurityOption(dockerInfo, 'selinux') ? ['label=disable'] : []),
      ],
      // With userns-remap, no user in the container would map to the owner of the user's directory.
      ...(bindMount && hasSecurityOption(dockerInfo, 'userns') && { UsernsMode: 'host' }),
      // Some daemons default to the host's cgroup namespace, in which roomd would read the whole machine's usage.
      ...(dockerInfo.CgroupVersion === '2' && { CgroupnsMode: 'private' }),
      Runtime: sandbox.runtime,
      NanoCpus: Math.round(Math.min(sandbox.cpus, dockerInfo.NCPU) * 1e9),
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
        ...Object.fromEntries(imageVolumePaths.map((path) => [path, privateTmpfsOptions])),
        '/tmp': `${tmpfsOptions},mode=1777`,
        [HOME_DIR]: privateTmpfsOptions,
      },
      // Docker adds SELinux's shared label, `z`, automatically only if a bind has no mode, and these all have one.
      Binds: [
        `${image.runtimeVolume}:${RUNTIME_DIRECTORY}:ro,nocopy`,
        `${image.etcVolume}:/etc:ro,nocopy`,
        ...(bindMount ? [] : buildWorkspaceBinds(sandbox, image, context)),
      ].map((bind) => `${bind},z`),
      Mounts: bindMount && buildBindMounts(bindMount, readOnly),
    },
  };
}

function buildWorkspaceBinds(
  sandbox: Sandbox,
  image: PreparedImage,
  { workspaceVolume, getSpaceVolume }: ContainerContext,
): string[] {
  const mode =
    sandbox.workspace === 'read-only' ? 'ro,nocopy' : image.hasUserOwnedWorkspace ? 'rw' : 'rw,nocopy';
  const spaces = new Map<string, string>(sandbox.spaces?.map(({ kind, id }) => [kind, getSpaceVolume(id)]));
  const chownBinds = listChownTargets(sandbox, image).map(
    (name) => `${spaces.get(name) ?? workspaceVolume}:${CHOWN_MOUNT}/${name}:rw,nocopy`,
  );
  return [
    `${workspaceVolume}:${WORKSPACE_DIR}:${mode}`,
    ...[...spaces].map(([kind, volume]) => `${volume}:${SPACES_DIR}/${kind}:rw,nocopy`),
    ...(chownBinds.length > 0 ? [`${image.chownVolume}:${CHOWN_MOUNT}:rw,nocopy`, ...chownBinds] : []),
  ];
}
