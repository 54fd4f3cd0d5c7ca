import { statSync } from 'node:fs';
import { join, posix, sep } from 'node:path';
import type { MountSettings } from 'dockerode';
import { WarroomError } from '../../errors.ts';
import { ROOM_UID, WORKSPACE_DIR } from '../../wire/requests.ts';
import { type DockerApi, hasSecurityOption } from './client/docker-api.ts';

export interface ContainerUser {
  uid: number;
  gid: number;
}

export const ROOM_USER: ContainerUser = { uid: ROOM_UID, gid: ROOM_UID };

/** A path inside the bind-mounted directory that gets a mount of its own, to protect it from the room. */
export interface ProtectedMount {
  path: string;
  readOnly: boolean;
  /** Whether an empty directory is mounted over the path. */
  hidden?: boolean;
}

/** A directory of this machine that is mounted as every room's workspace. */
export interface BindMount {
  root: string;
  /** The user that the container runs as. */
  user: ContainerUser;
  /** Returns the paths to protect. It is called again for each new container. */
  listProtectedMounts(): ProtectedMount[];
}

/**
 * Returns the user that a container must run as, so that the files it creates in `root` belong to the current user.
 * If the current user is root, the directory's owner is used instead. Throws if the daemon may be on another machine.
 */
export function resolveBindMountUser(api: DockerApi, root: string): ContainerUser {
  if (!/^(unix|npipe):/.test(api.url))
    throw new WarroomError(
      'engine_unavailable',
      `The engine at ${api.url} may be on another machine, so it cannot mount a local directory.`,
    );
  if (hasSecurityOption(api.info, 'rootless')) return { uid: 0, gid: 0 };
  const { uid, gid } =
    process.getuid?.() === 0 ? statSync(root) : { uid: process.getuid?.(), gid: process.getgid?.() };
  return { uid: uid ?? ROOM_UID, gid: gid ?? ROOM_UID };
}

/** Returns Docker's mounts for the directory and its protected paths. A read-only workspace needs only hidden ones. */
export function buildBindMounts(bindMount: BindMount, readOnly: boolean): MountSettings[] {
  const protectedMounts = bindMount.listProtectedMounts().filter(({ hidden }) => hidden ?? !readOnly);
  return [{ path: '.', readOnly }, ...protectedMounts].map((mount: ProtectedMount) => ({
    Type: mount.hidden ? 'tmpfs' : 'bind',
    Source: mount.hidden ? '' : join(bindMount.root, mount.path),
    Target: posix.join(WORKSPACE_DIR, mount.path.replaceAll(sep, '/')),
    ReadOnly: mount.readOnly,
  }));
}
