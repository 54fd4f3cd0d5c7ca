import { createHash } from 'node:crypto';
import { HOME_DIR } from '../../../wire/requests.ts';
import type { DockerApi } from '../client/docker-api.ts';
import { readContainerFile, writeContainerFiles } from '../client/archive.ts';
import type { ContainerUser } from '../bind-mount.ts';
import type { VolumeRecipe } from './support-volume.ts';

const HOSTS_FILE = '127.0.0.1\tlocalhost room\n::1\tlocalhost ip6-localhost ip6-loopback\n';

/**
 * Returns the recipe for a copy of an image's /etc in which `localhost` resolves and the room's user has a name.
 * Docker writes no hosts file for a container without a network, and git and Python look up the user's name. The files
 * cannot be edited in the container, because its root file system is read-only.
 */
export function createEtcRecipe(api: DockerApi, imageId: string, { uid, gid }: ContainerUser): VolumeRecipe {
  const accounts = {
    passwd: `warroom:x:${uid}:${gid}:Warroom:${HOME_DIR}:/bin/sh`,
    group: `warroom:x:${gid}:`,
  };
  const hash = createHash('sha256').update(JSON.stringify([imageId, HOSTS_FILE, accounts]));
  const fill = async (helperId: string) => {
    const entries = [{ name: 'hosts', mode: 0o644, content: HOSTS_FILE }];
    for (const [name, account] of Object.entries(accounts)) {
      const lines = ((await readContainerFile(api, helperId, `/etc/${name}`)) ?? '').split('\n');
      const otherAccounts = lines.filter(
        (line) => line !== '' && line.split(':')[2] !== account.split(':')[2],
      );
      entries.push({ name, mode: 0o644, content: [...otherAccounts, account, ''].join('\n') });
    }
    await writeContainerFiles(api, helperId, '/etc', entries);
  };
  return {
    name: `warroom-etc-${hash.digest('hex').slice(0, 16)}`,
    mountPath: '/etc',
    image: imageId,
    copiesImage: true,
    fill,
  };
}
