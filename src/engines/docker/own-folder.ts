import { statSync } from 'node:fs';
import { join, posix, sep } from 'node:path';
import type { MountSettings } from 'dockerode';
import { WarroomError } from '../../errors.ts';
import { ROOM_UID, WORKSPACE } from '../../wire/requests.ts';
import { type DockerApi, hasMode } from './api.ts';

export interface User {
  uid: number;
  gid: number;
}

export const ROOM_USER: User = { uid: ROOM_UID, gid: ROOM_UID };

/** A path inside the bind-mounted directory that gets a mount of its own, to protect it from the room. */
export interface InnerMount {
  path: string;
  readOnly: boolean;
  /** Whether an empty directory is mounted over the path. */
  hidden?: boolean;
}

/** A directory of this machine that is mounted as every room's workspace. */
export interface OwnFolder {
  root: string;
  /** The user that the container runs as. */
  user: User;
  /** Returns the paths to protect. It is called again for each new container. */
  mounts(): InnerMount[];
}

/**
 * Returns the user that a container must run as, so that the files it creates in `root` belong to the current user.
 * If the current user is root, the directory's owner is used instead. Throws if the daemon may be on another machine.
 */
export function userFor(api: DockerApi, root: string): User {
  if (!/^(unix|npipe):/.test(api.url))
    throw new WarroomError(
      'engine_unavailable',
      `The engine at ${api.url} may be on another machine, so it cannot mount a local directory.`,
    );
  if (hasMode(api.info, 'rootless')) return { uid: 0, gid: 0 };
  const { uid, gid } =
    process.getuid?.() === 0 ? statSync(root) : { uid: process.getuid?.(), gid: process.getgid?.() };
  return { uid: uid ?? ROOM_UID, gid: gid ?? ROOM_UID };
}

/** Returns Docker's mounts for the directory and its protected paths. A read-only workspace needs only hidden ones. */
export function mountsOf(folder: OwnFolder, readOnly: boolean): MountSettings[] {
  const inner = folder.mounts().filter(({ hidden }) => hidden ?? !readOnly);
  return [{ path: '.', readOnly }, ...inner].map((mount: InnerMount) => ({
    Type: mount.hidden ? 'tmpfs' : 'bind',
    Source: mount.hidden ? '' : join(folder.root, mount.path),
    Target: posix.join(WORKSPACE, mount.path.replaceAll(sep, '/')),
    ReadOnly: mount.readOnly,
  }));
}
