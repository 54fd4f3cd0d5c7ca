/**
 * Creates and fills support volumes, which hold files that Warroom adds to containers, and which all gateways on a
 * daemon share. Docker can write to a volume only through a container, so a temporary helper container mounts it.
 */
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ContainerCreateOptions } from 'dockerode';
import { EngineSaidNo, ignoring } from '../engine.ts';
import type { DockerApi } from './api.ts';
import { fileText, putEntries } from './archive.ts';
import { SUPPORT } from '../labels.ts';

/** This file is written last, so that an interrupted fill is repeated. */
const READY = '.warroom-ready';
/** A helper container that is this old was left behind by a gateway that died. */
export const STALE_HELPER_MS = 120_000;

/** Describes how to fill a support volume. */
export interface VolumeRecipe {
  name: string;
  /** The path at which the helper container mounts the volume. */
  target: string;
  /** The helper container's image. */
  image: string;
  /** Whether the volume starts as a copy of the image's directory at `mountPath`. */
  copiesImage: boolean;
  /** The helper container's command, which runs only if `fill` starts the container. */
  command?: string[];
  fill: (helper: string) => Promise<void>;
}

export async function createSupportVolume(api: DockerApi, name: string): Promise<void> {
  await api.ask((docker) => docker.createVolume({ Name: name, Labels: { [SUPPORT]: 'volume' } }));
}

/**
 * Creates and fills a support volume, unless it is already complete. Docker keeps container names unique, so the name
 * of the helper container serves as a lock between gateways.
 */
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
    if (Date.now() > deadline)
      throw new EngineSaidNo(409, `timed out waiting for the container ${lock} to be removed`);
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

/** Runs `use` with a temporary helper container, and returns its result. Returns false if the name is already taken. */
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
