import type { ImageInspectInfo } from 'dockerode';
import { Refusal } from '../../../errors.ts';
import { getBaseImageName } from '../../../policy/sandboxes/image-recipe.ts';
import { LOCAL_IMAGE_REPOSITORY } from '../../../policy/schema/policy-file.ts';
import { EngineApiError, ignoreStatus, type ProgressCallback } from '../../engine.ts';
import type { DockerApi } from '../client/docker-api.ts';
import { buildBaseImage } from './base-image.ts';
import { createEtcRecipe } from '../volumes/etc-volume.ts';
import { SUPPORT_LABEL } from '../../labels.ts';
import type { ContainerUser } from '../bind-mount.ts';
import { pullImage } from './pull-image.ts';
import { type RuntimeSource, resolveRuntimeSource } from '../volumes/runtime-volume.ts';
import {
  createSupportVolume,
  ensureSupportVolume,
  removeHelperContainer,
  STALE_HELPER_MS,
} from '../volumes/support-volume.ts';

/** An unused support volume is kept until it is this old, because another gateway on the daemon may still need it. */
const UNUSED_VOLUME_RETENTION_MS = 7 * 86_400_000;

/** An image that is present on the daemon, with the support volumes that its containers mount. */
export interface PreparedImage {
  id: string;
  env: string[];
  /** The directories that the image's VOLUME instructions name. */
  volumes: string[];
  runtimeVolume: string;
  etcVolume: string;
  /** The empty volume that is mounted at `CHOWN_MOUNT`. */
  chownVolume: string;
  /** Whether the image has an empty /workspace that the room's user owns. A new volume then inherits that owner. */
  hasUserOwnedWorkspace: boolean;
}

export function listSupportVolumes(image: PreparedImage): string[] {
  return [image.runtimeVolume, image.etcVolume, image.chownVolume];
}

interface Preparation {
  promise: Promise<PreparedImage>;
  result?: PreparedImage;
  progress?: string;
  listeners: Set<ProgressCallback>;
}

/** Returns an image's details, or `undefined` if the daemon does not have the image. */
export function inspectImage(api: DockerApi, name: string): Promise<ImageInspectInfo | undefined> {
  return api.request((docker) => docker.getImage(name).inspect()).catch(ignoreStatus(404));
}

/** Returns an image's details, after pulling or building it if the daemon does not have it. */
export async function ensureImage(
  api: DockerApi,
  name: string,
  onProgress: ProgressCallback,
): Promise<ImageInspectInfo> {
  const existing = await inspectImage(api, name);
  if (existing) return existing;
  // Never pull a locally built image: on a public registry, anyone could publish an image under this name.
  if (name.startsWith(`${LOCAL_IMAGE_REPOSITORY}:`))
    throw new EngineApiError(404, 'it has not been built on this engine.');
  await (name === getBaseImageName() ? buildBaseImage(api, onProgress) : pullImage(api, name, onProgress));
  return api.request((docker) => docker.getImage(name).inspect());
}

/** Gets images and their support volumes ready, and caches the result. Concurrent requests share one preparation. */
export class ImagePreparer {
  readonly #preparations = new Map<string, Preparation>();
  readonly #baseImage = getBaseImageName();
  readonly #runtime: RuntimeSource;
  readonly #pendingFills = new Map<string, Promise<void>>();

  constructor(
    private readonly api: DockerApi,
    private readonly instance: string,
    nodeImage: string | undefined,
    private readonly user: ContainerUser,
  ) {
    this.#runtime = resolveRuntimeSource(api, nodeImage);
  }

  /** Prepares an image, or the base image if `image` is `undefined`. Throws `image_unavailable` if it is unusable. */
  async prepare(image: string | undefined, onProgress: ProgressCallback = () => {}): Promise<PreparedImage> {
    const name = image ?? this.#baseImage;
    const preparation = this.#preparations.get(name) ?? this.#startPreparation(name);
    if (preparation.result) return preparation.result;
    if (preparation.progress) onProgress(preparation.progress);
    preparation.listeners.add(onProgress);
    return preparation.promise.finally(() => preparation.listeners.delete(onProgress));
  }

  /** Drops an image's cached result. A preparation that is still in progress is kept. */
  invalidate(image: string | undefined): void {
    const name = image ?? this.#baseImage;
    if (this.#preparations.get(name)?.result) this.#preparations.delete(name);
  }

  /** Drops the cached results of changed images, and removes abandoned helper containers and old unused volumes. */
  async prune(): Promise<void> {
    const { api } = this;
    for (const [name, { result: prepare }] of this.#preparations) {
      if (prepare && (await inspectImage(api, name))?.Id !== prepare.id) this.invalidate(name);
    }
    const filters = { label: [SUPPORT_LABEL] };
    for (const { Id, Created } of await api.request((docker) =>
      docker.listContainers({ all: true, filters }),
    )) {
      if (Date.now() - Created * 1000 > 5 * STALE_HELPER_MS) await removeHelperContainer(api, Id);
    }
    const neededVolumes = [...this.#preparations.values()].map(
      ({ result: prepare }) => prepare && listSupportVolumes(prepare),
    );
    // A preparation that is still in progress could need any of the volumes.
    if (neededVolumes.includes(undefined)) return;
    const unused = await api.request((docker) =>
      docker.listVolumes({ filters: { ...filters, dangling: ['true'] } }),
    );
    for (const volume of unused.Volumes ?? []) {
      const isOld =
        Date.now() - Date.parse(String(Reflect.get(volume, 'CreatedAt'))) > UNUSED_VOLUME_RETENTION_MS;
      if (!isOld || neededVolumes.flat().includes(volume.Name)) continue;
      await api.request((docker) => docker.getVolume(volume.Name).remove()).catch(ignoreStatus(404, 409));
    }
  }

  #startPreparation(name: string): Preparation {
    const report = (text: string) => {
      preparation.progress = text;
      for (const listener of preparation.listeners) listener(text);
    };
    const promise = this.#prepareImageAndVolumes(name, report).then(
      (image) => (preparation.result = image),
      (cause: unknown) => {
        this.#preparations.delete(name);
        if (!(cause instanceof EngineApiError)) throw cause;
        throw new Refusal('image_unavailable', `Cannot use the image ${name}: ${cause.message}`, { cause });
      },
    );
    const preparation: Preparation = { promise, listeners: new Set() };
    this.#preparations.set(name, preparation);
    return preparation;
  }

  async #prepareImageAndVolumes(name: string, report: ProgressCallback): Promise<PreparedImage> {
    const { Id: id, Config: config } = await ensureImage(this.api, name, report);
    if (this.#runtime.nodeImage) await ensureImage(this.api, this.#runtime.nodeImage, report);
    const [runtime, etc] = [this.#runtime.createRecipe(id), createEtcRecipe(this.api, id, this.user)];
    await Promise.all(
      [runtime, etc].map((recipe) => {
        // Fill each volume only once at a time, because `ensureSupportVolume` treats this instance's own lock as stale.
        const fill =
          this.#pendingFills.get(recipe.name) ??
          ensureSupportVolume(this.api, this.instance, recipe).finally(() =>
            this.#pendingFills.delete(recipe.name),
          );
        this.#pendingFills.set(recipe.name, fill);
        return fill;
      }),
    );
    const chownVolume = 'warroom-handover';
    await createSupportVolume(this.api, chownVolume);
    const volumes = Object.keys(config?.Volumes ?? {});
    return {
      id,
      env: config?.Env ?? [],
      volumes,
      runtimeVolume: runtime.name,
      etcVolume: etc.name,
      chownVolume,
      hasUserOwnedWorkspace: name === this.#baseImage,
    };
  }
}
