import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ContainerCreateOptions } from 'dockerode';
import { EngineSaidNo, ignoring } from '../engine.ts';
import type { DockerApi } from './api.ts';
import { fileText, putEntries } from './archive.ts';
import { SUPPORT } from '../labels.ts';

/** Written last, so that a fill that was cut short is done again. */
const READY = '.warroom-ready';
/** A helper this old was left by a gateway that died. */
export const STALE_HELPER_MS = 120_000;

export interface VolumeRecipe {
  name: string;
  /** Where the helper container mounts it. */
  target: string;
  image: string;
  /** Whether it starts with what the image has at `target`. */
  copiesImage: boolean;
  /** What the helper runs, if `fill` starts it. */
  command?: string[];
  fill: (helper: string) => Promise<void>;
}

export async function createSupportVolume(api: DockerApi, name: string): Promise<void> {
  await api.ask((docker) => docker.createVolume({ Name: name, Labels: { [SUPPORT]: 'volume' } }));
}

/** Makes sure that a volume which gateways share is complete. The name of its helper container is the lock. */
export async function ensureVolume(api: DockerApi, instance: string, recipe: VolumeRecipe): Promise<void> {
  const { name, target } = recipe;
  const isReady = async (helper: string) => (await fileText(api, helper, `${target}/${READY}`)) !== undefined;
  await createSupportVolume(api, name);
  const look = helperOptions(`${name}-look-${randomBytes(4).toString('hex')}`, instance, {
    ...recipe,
    copiesImage: false,
  });
  if (await withHelper(api, look, isReady)) return;

  const lock = `${name}-fill`;
  const fill = async (helper: string) => {
    if (await isReady(helper)) return true;
    await recipe.fill(helper);
    await putEntries(api, helper, target, [{ name: READY, mode: 0o444 }]);
    return true;
  };
  const deadline = Date.now() + 2 * STALE_HELPER_MS;
  while (!(await withHelper(api, helperOptions(lock, instance, recipe), fill))) {
    if (Date.now() > deadline) throw new EngineSaidNo(409, `the container ${lock} is in the way`);
    const holder = await api.ask((docker) => docker.getContainer(lock).inspect()).catch(ignoring(404));
    const stale = holder && Date.now() - Date.parse(holder.Created) > STALE_HELPER_MS;
    if (holder && (stale || holder.Config.Labels[SUPPORT] === instance)) await removeHelper(api, holder.Id);
    await sleep(200);
  }
}

function helperOptions(name: string, instance: string, recipe: VolumeRecipe): ContainerCreateOptions {
  return {
    name,
    Image: recipe.image,
    Entrypoint: recipe.command ?? ['never-started'],
    User: '0:0',
    Labels: { [SUPPORT]: instance },
    NetworkDisabled: true,
    HostConfig: {
      NetworkMode: 'none',
      Binds: [`${recipe.name}:${recipe.target}${recipe.copiesImage ? '' : ':nocopy,z'}`],
    },
  };
}

/** False where the helper's name is taken. */
async function withHelper(
  api: DockerApi,
  options: ContainerCreateOptions,
  use: (id: string) => Promise<boolean>,
) {
  const helper = await api.ask((docker) => docker.createContainer(options)).catch(ignoring(409));
  if (!helper) return false;
  try {
    return await use(helper.id);
  } finally {
    await removeHelper(api, helper.id);
  }
}

export async function removeHelper(api: DockerApi, id: string): Promise<void> {
  await api
    .ask((docker) => docker.getContainer(id).remove({ force: true, v: true }))
    .catch(ignoring(404, 409));
}
