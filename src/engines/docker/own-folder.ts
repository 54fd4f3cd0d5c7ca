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

/** A path within the folder, mounted over itself. */
export interface InnerMount {
  path: string;
  readOnly: boolean;
  /** An empty folder is mounted in its place. */
  hidden?: boolean;
}

/** A folder of this machine that is every room's workspace. */
export interface OwnFolder {
  root: string;
  user: User;
  /** Asked anew for each container. */
  mounts(): InnerMount[];
}

/** The user in a container whose files come out as this user's. Root works as the folder's owner. */
export function userFor(api: DockerApi, root: string): User {
  if (!/^(unix|npipe):/.test(api.url))
    throw new WarroomError(
      'engine_unavailable',
      `The engine at ${api.url} may be on another machine, and cannot mount a folder of this one.`,
    );
  if (hasMode(api.info, 'rootless')) return { uid: 0, gid: 0 };
  const { uid, gid } =
    process.getuid?.() === 0 ? statSync(root) : { uid: process.getuid?.(), gid: process.getgid?.() };
  return { uid: uid ?? ROOM_UID, gid: gid ?? ROOM_UID };
}

export function mountsOf(folder: OwnFolder, readOnly: boolean): MountSettings[] {
  const inner = folder.mounts().filter(({ hidden }) => hidden ?? !readOnly);
  return [{ path: '.', readOnly }, ...inner].map((mount: InnerMount) => ({
    Type: mount.hidden ? 'tmpfs' : 'bind',
    Source: mount.hidden ? '' : join(folder.root, mount.path),
    Target: posix.join(WORKSPACE, mount.path.replaceAll(sep, '/')),
    ReadOnly: mount.readOnly,
  }));
}
