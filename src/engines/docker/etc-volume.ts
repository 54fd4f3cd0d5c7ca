import { createHash } from 'node:crypto';
import { HOME } from '../../wire/requests.ts';
import type { DockerApi } from './api.ts';
import { fileText, putEntries } from './archive.ts';
import type { User } from './own-folder.ts';
import type { VolumeRecipe } from './volume-filler.ts';

const HOSTS = '127.0.0.1\tlocalhost room\n::1\tlocalhost ip6-localhost ip6-loopback\n';

/**
 * Returns the recipe for a copy of an image's /etc in which `localhost` resolves and the room's user has a name.
 * Docker writes no hosts file for a container without a network, and git and Python look up the user's name. The files
 * cannot be edited in the container, because its root file system is read-only.
 */
export function etcRecipe(api: DockerApi, imageId: string, { uid, gid }: User): VolumeRecipe {
  const accounts = { passwd: `warroom:x:${uid}:${gid}:Warroom:${HOME}:/bin/sh`, group: `warroom:x:${gid}:` };
  const hash = createHash('sha256').update(JSON.stringify([imageId, HOSTS, accounts]));
  const fill = async (helper: string) => {
    const entries = [{ name: 'hosts', mode: 0o644, content: HOSTS }];
    for (const [name, account] of Object.entries(accounts)) {
      const lines = ((await fileText(api, helper, `/etc/${name}`)) ?? '').split('\n');
      const others = lines.filter((line) => line !== '' && line.split(':')[2] !== account.split(':')[2]);
      entries.push({ name, mode: 0o644, content: [...others, account, ''].join('\n') });
    }
    await putEntries(api, helper, '/etc', entries);
  };
  return {
    name: `warroom-etc-${hash.digest('hex').slice(0, 16)}`,
    target: '/etc',
    image: imageId,
    copiesImage: true,
    fill,
  };
}
