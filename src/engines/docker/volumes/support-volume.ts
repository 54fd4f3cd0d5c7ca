/**
 * Creates and fills support volumes, which hold files that Warroom adds to containers, and which all gateways on a
 * daemon share. Docker can write to a volume only through a container, so a temporary helper container mounts it.
 */
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ContainerCreateOptions } from 'dockerode';
import { EngineApiError, ignoreStatus } from '../../engine.ts';
import type { DockerApi } from '../client/docker-api.ts';
import { readContainerFile, writeContainerFiles } from '../client/archive.ts';
import { SUPPORT_LABEL } from '../../labels.ts';

/** This file is written last, so that an interrupted fill is repeated. */
const READY_MARKER = '.warroom-ready';
/** A helper container that is this old was left behind by a gateway that died. */
export const STALE_HELPER_MS = 120_000;

/** Describes how to fill a support volume. */
export interface VolumeRecipe {
  name: string;
  /** The path at which the helper container mounts the volume. */
  mountPath: string;
  /** The helper container's image. */
  image: string;
  /** Whether the volume starts as a copy of the image's directory at `mountPath`. */
  copiesImage: boolean;
  /** The helper container's command, which runs only if `fill` starts the container. */
  command?: string[];
  fill: (helperId: string) => Promise<void>;
}

export async function createSupportVolume(api: DockerApi, name: string): Promise<void> {
  await api.request((docker) => docker.createVolume({ Name: name, Labels: { [SUPPORT_LABEL]: 'volume' } }));
}

/**
 * Creates and fills a support volume, unless it is already complete. Docker keeps container names unique, so the name
 * of the helper container serves as a lock between gateways.
 */
export async function ensureSupportVolume(
  api: DockerApi,
  instance: string,
  recipe: VolumeRecipe,
): Promise<void> {
  const { name, mountPath } = recipe;
  const isReady = async (helperId: string) =>
    (await readContainerFile(api, helperId, `${mountPath}/${READY_MARKER}`)) !== undefined;
  await createSupportVolume(api, name);
  const probeOptions = buildHelperOptions(`${name}-look-${randomBytes(4).toString('hex')}`, instance, {
    ...recipe,
    copiesImage: false,
  });
  if (await withHelperContainer(api, probeOptions, isReady)) return;

  const lockName = `${name}-fill`;
  const fill = async (helperId: string) => {
    if (await isReady(helperId)) return true;
    await recipe.fill(helperId);
    await writeContainerFiles(api, helperId, mountPath, [{ name: READY_MARKER, mode: 0o444 }]);
    return true;
  };
  const deadline = Date.now() + 2 * STALE_HELPER_MS;
  while (!(await withHelperContainer(api, buildHelperOptions(lockName, instance, recipe), fill))) {
    if (Date.now() > deadline)
      throw new EngineApiError(409, `timed out waiting for the container ${lockName} to be removed`);
    const lockHolder = await api
      .request((docker) => docker.getContainer(lockName).inspect())
      .catch(ignoreStatus(404));
    const isStale = lockHolder && Date.now() - Date.parse(lockHolder.Created) > STALE_HELPER_MS;
    if (lockHolder && (isStale || lockHolder.Config.Labels[SUPPORT_LABEL] === instance))
      await removeHelperContainer(api, lockHolder.Id);
    await sleep(200);
  }
}

function buildHelperOptions(name: string, instance: string, recipe: VolumeRecipe): ContainerCreateOptions {
  return {
    name,
    Image: recipe.image,
    Entrypoint: recipe.command ?? ['never-started'],
    User: '0:0',
    Labels: { [SUPPORT_LABEL]: instance },
    NetworkDisabled: true,
    HostConfig: {
      NetworkMode: 'none',
      Binds: [`${recipe.name}:${recipe.mountPath}${recipe.copiesImage ? '' : ':nocopy,z'}`],
    },
  };
}

/** Runs `use` with a temporary helper container, and returns its result. Returns false if the name is already taken. */
async function withHelperContainer(
  api: DockerApi,
  options: ContainerCreateOptions,
  use: (id: string) => Promise<boolean>,
) {
  const helper = await api.request((docker) => docker.createContainer(options)).catch(ignoreStatus(409));
  if (!helper) return false;
  try {
    return await use(helper.id);
  } finally {
    await removeHelperContainer(api, helper.id);
  }
}

export async function removeHelperContainer(api: DockerApi, id: string): Promise<void> {
  await api
    .request((docker) => docker.getContainer(id).remove({ force: true, v: true }))
    .catch(ignoreStatus(404, 409));
}
